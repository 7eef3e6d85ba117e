"""The tools that turn texts into words, and how a model records them."""

import logging
from dataclasses import dataclass
from typing import Any

from xxhash import xxh3_64_hexdigest

from pipeline.stage1_tokenise import chinese, english, format_1
from pipeline.stage1_tokenise.characters import OTHER, Texts, folded
from pipeline.stage1_tokenise.tokens import Tokens, find_tokens
from pipeline.stage1_tokenise.user_words import warn_of_unused

log = logging.getLogger(__name__)

VERSION = 2  # of the rules; a model keeps the rules that it was trained with
_SEGMENTERS = {1: ("rjieba", "jieba", "characters"), 2: ("compiled", "jieba", "characters")}
_STEMMERS = ("pystemmer", "nltk", "none")

# A model stores a digest of the tokens of these texts, so they must never change.
_PROBES = {
    "latin": (
        "The skies were dying generously; ponies agreed, hoping that relational conditioning isn't hopeful. "
        "Organisations formalised electrical adjustments: \uff35\uff33\uff22-3 cables, naïve cafés & 2nd-hand Straße."
    ),
    "han": (
        "研究生命起源的博士在南京市长江大桥旁买了3件T恤和云朵蛋糕卷。韩冰岚说乒乓球拍卖完了，"
        "一次性使用无菌导尿管应当依照本条例第十二条备案。請幫我設定鬧鐘"
    ),
}


@dataclass(frozen=True)
class Tokeniser:
    """Normalises, folds case, segments and stems."""

    segmenter: str = "compiled"  # or "jieba", or "characters" for one word a Han character
    stemmer: str = "pystemmer"  # or "none", or "nltk", which then finds the words too
    user_words: tuple[str, ...] = ()  # the lines of a user dictionary
    version: int = VERSION

    @classmethod
    def of_format_1(cls, segmenter: str, stemmer: str, user_words: tuple[str, ...]) -> "Tokeniser":
        """Return the tokeniser of a model of format 1."""
        return cls(segmenter, stemmer, user_words, version=1)

    @property
    def kind(self) -> str:
        """Either "reference", if jieba or nltk does the work, or "compiled"."""
        return "reference" if self.segmenter == "jieba" or self.stemmer == "nltk" else "compiled"

    def __call__(self, texts: Texts) -> Tokens:
        """Return the words of a list of strings, or of an Arrow array without nulls."""
        if self.version == 1:
            return find_tokens(*format_1.segmented(texts, self.segmenter, self.user_words), self.stemmer)
        characters = folded(texts)
        if self.stemmer == "nltk":
            characters.kinds[~english.in_nltk_word(characters)] = OTHER
        is_start = chinese.word_starts(characters, self.segmenter, self.user_words)
        return find_tokens(characters, is_start, self.stemmer)

    def to_json(self, with_han: bool = True) -> dict[str, Any]:
        """Describe the tokeniser, with digests of the tokens of some probe texts.

        A model that knows no Han character leaves out the Chinese probe, so that it need not load the dictionary.
        """
        return {
            "version": self.version,
            "segmenter": self.segmenter,
            "stemmer": self.stemmer,
            "user_words": list(self.user_words),
            "probes": {script: self._digest(script) for script in _PROBES if with_han or script != "han"},
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Tokeniser":
        """Rebuild a tokeniser, and warn if it no longer gives the same tokens. Raise ValueError if it is unknown."""
        tokeniser = cls(stored["segmenter"], stored["stemmer"], tuple(stored["user_words"]), stored["version"])
        if (
            tokeniser.segmenter not in _SEGMENTERS.get(tokeniser.version, ())
            or tokeniser.stemmer not in _STEMMERS
            or not all(isinstance(line, str) for line in tokeniser.user_words)
        ):
            raise ValueError("its tokeniser is not one that this version of hierle knows")
        for script, digest in dict(stored["probes"]).items():
            if tokeniser._digest(script) != digest:
                log.warning(
                    "%s gives other words than when this model was trained, so the model may be less accurate: "
                    "install the version that it was trained with, or refit it",
                    tokeniser._library(script),
                )
        return tokeniser

    def _digest(self, script: str) -> str:
        tokens = self([_PROBES[script]])
        return xxh3_64_hexdigest(tokens.stem_keys[tokens.word].astype("<u8").tobytes())

    def _library(self, script: str) -> str:
        if script == "han":
            return "rjieba" if self.segmenter == "rjieba" else "jieba"
        return {"nltk": "nltk", "pystemmer": "PyStemmer"}.get(self.stemmer, "Python")


def choose_tokeniser(kind: str, language: str | None = None, user_words: tuple[str, ...] = ()) -> Tokeniser:
    """Choose the tools: jieba and nltk for "reference", and their compiled equivalents for "compiled"."""
    segmenter, stemmer = {"reference": ("jieba", "nltk"), "compiled": ("compiled", "pystemmer")}[kind]
    if language == "en":
        segmenter = "characters"
    if language == "zh":
        stemmer = "none"
    warn_of_unused(user_words, is_segmented=language != "en")
    return Tokeniser(segmenter, stemmer, user_words)
