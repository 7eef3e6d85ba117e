"""English words and their stems by Porter's algorithm.

nltk defines both. The table of characters and PyStemmer give the same without nltk's two seconds of imports,
but for a few rare double consonants, as in "trekking".
"""

import re
from itertools import chain

import numpy as np

from pipeline.stage1_tokenise.characters import OTHER, Characters, as_text

_MAX_WORD = 40  # anything longer is a code, not a word


def in_nltk_word(characters: Characters) -> np.ndarray:
    """Mark the characters of the words that nltk finds: runs of letters, digits and combining marks."""
    from nltk.tokenize import RegexpTokenizer

    # A regular expression has no class for marks, so those of this batch are listed.
    in_words = np.flatnonzero(np.bincount(characters.code_points[characters.kinds != OTHER])).tolist()
    marks = "".join(character for character in map(chr, in_words) if not character.isalnum())
    pattern = rf"(?:[^\W_]|[{re.escape(marks)}])+" if marks else r"[^\W_]+"
    spans = RegexpTokenizer(pattern).span_tokenize(as_text(characters.code_points))
    is_edge = np.zeros(len(characters.kinds), bool)
    is_edge[np.fromiter(chain.from_iterable(spans), np.int64)] = True
    return np.logical_xor.accumulate(is_edge)


def stems(words: list[str], stemmer: str) -> list[str]:
    """Return each word's stem. Codes, words of two letters and other scripts stay as they are."""
    if stemmer == "none":
        return words
    if stemmer == "nltk":
        from nltk.stem.porter import PorterStemmer

        stem = PorterStemmer(PorterStemmer.ORIGINAL_ALGORITHM).stem
    else:
        import Stemmer

        stem = Stemmer.Stemmer("porter", 0).stemWord  # one for each call, as threads may not share it
    return [stem(word) if word.isascii() and 2 < len(word) <= _MAX_WORD and word.isalpha() else word for word in words]
