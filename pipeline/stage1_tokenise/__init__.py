"""Stage 1: texts in, words out. Each script is treated in its own way, so a text may mix Chinese and English."""

from pipeline.stage1_tokenise.characters import Texts
from pipeline.stage1_tokenise.personal import mask
from pipeline.stage1_tokenise.tokeniser import Tokeniser, choose_tokeniser
from pipeline.stage1_tokenise.tokens import Tokens

__all__ = ["Texts", "Tokeniser", "Tokens", "choose_tokeniser", "mask"]
