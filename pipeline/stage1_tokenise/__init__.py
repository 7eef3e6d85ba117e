"""Stage 1: texts in, words out. Each script is treated in its own way, so a text may mix Chinese and English."""

from pipeline.stage1_tokenise.tokeniser import Tokeniser, Tokens, choose_tokeniser

__all__ = ["Tokeniser", "Tokens", "choose_tokeniser"]
