"""The tools that turn texts into words, and how a model records them."""

import logging
from dataclasses import dataclass, field
from typing import Any

from xxhash import xxh3_64_hexdigest

from pipeline.stage1_tokenise import chinese, english
from pipeline.stage1_tokenise.characters import OTHER, Texts, folded
from pipeline.stage1_tokenise.rules import Rules, current_rules
from pipeline.stage1_tokenise.tokens import Tokens, find_tokens

log = logging.getLogger(__name__)

VERSION = 3  # of the stored record
_SEGMENTERS = ("compiled", "jieba", "characters")
_LIBRARIES = {"pystemmer": "PyStemmer", "nltk": "nltk", "none": "Python"}  # of each stemmer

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
    rules: Rules = field(default_factory=current_rules, repr=False)

    @property
    def kind(self) -> str:
        """Either "reference", if jieba or nltk does the work, or "compiled"."""
        return "reference" if self.segmenter == "jieba" or self.stemmer == "nltk" else "compiled"

    def __call__(self, texts: Texts) -> Tokens:
        """Return the words of a list of strings, or of an Arrow array without nulls."""
        characters = folded(texts, self.rules)
        if self.stemmer == "nltk":
            characters.kinds[~english.in_nltk_word(characters)] = OTHER
        is_start = chinese.word_starts(characters, self.segmenter, self.user_words, self.rules)
        return find_tokens(characters, is_start, self.stemmer, self.rules)

    def to_json(self, with_han: bool = True) -> dict[str, Any]:
        """Describe the tokeniser, with digests of the tokens of some probe texts.

        A model that knows no Han character leaves out the Chinese probe, so that it need not load the dictionary.
        """
        return {
            "version": VERSION,
            "segmenter": self.segmenter,
            "stemmer": self.stemmer,
            "user_words": list(self.user_words),
            "rules": self.rules.to_json(),
            "probes": {script: self._digest(script) for script in _PROBES if with_han or script != "han"},
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Tokeniser":
        """Rebuild a tokeniser, and warn if it no longer gives the same tokens. Raise ValueError if it is unknown."""
        stored = _upgraded(stored)
        rules = Rules.from_json(stored["rules"])
        tokeniser = cls(stored["segmenter"], stored["stemmer"], tuple(stored["user_words"]), rules)
        if (
            stored["version"] != VERSION
            or tokeniser.segmenter not in _SEGMENTERS
            or tokeniser.stemmer not in _LIBRARIES
            or not all(isinstance(line, str) for line in tokeniser.user_words)
        ):
            raise ValueError("its tokeniser is not one that this version of hierle knows")
        for script, digest in dict(stored["probes"]).items():
            if tokeniser._digest(script) != digest:
                log.warning(
                    "%s gives other words than when this model was trained, so the model may be less accurate: "
                    "install the version that it was trained with, or refit it",
                    "jieba" if script == "han" else _LIBRARIES[tokeniser.stemmer],
                )
        return tokeniser

    def _digest(self, script: str) -> str:
        tokens = self([_PROBES[script]])
        return xxh3_64_hexdigest(tokens.stem_keys[tokens.word].astype("<u8").tobytes())


def _upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """Versions 1 and 2 had no tables. Version 1 also segmented before it folded case, which is not kept."""
    if stored["version"] == 1:
        segmenter = "compiled" if stored["segmenter"] == "rjieba" else stored["segmenter"]
        return stored | {"version": VERSION, "segmenter": segmenter, "rules": {"steps": ()}, "probes": {}}
    if stored["version"] == 2:
        return stored | {"version": VERSION, "rules": {"steps": ("scripts",)}}
    return stored


def choose_tokeniser(kind: str, language: str | None = None, user_words: tuple[str, ...] = ()) -> Tokeniser:
    """Choose the tools: jieba and nltk for "reference", and their compiled equivalents for "compiled"."""
    segmenter, stemmer = {"reference": ("jieba", "nltk"), "compiled": ("compiled", "pystemmer")}[kind]
    if language == "en":
        segmenter = "characters"
    if language == "zh":
        stemmer = "none"
    chinese.warn_of_unused(user_words, current_rules(), is_segmented=language != "en")
    return Tokeniser(segmenter, stemmer, user_words)
