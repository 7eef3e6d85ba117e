"""What the peers make of a text."""

import multiprocessing
import re
import sys
from functools import partial
from typing import Any

import numpy as np

HAN = re.compile("[\u4e00-\u9fff]")
WORD = re.compile(r"\w+")


def is_chinese(texts: list[str]) -> bool:
    """Tell the language from some of the texts."""
    start = "".join(text[:200] for text in texts[:1000])
    return 5 * len(HAN.findall(start)) > len(start)


def _segment(text: str) -> str:
    return " ".join(word for word in sys.modules["jieba"].cut(text.lower()) if WORD.search(word))


def segmented(texts: list[str], cores: int) -> list[str]:
    """Return jieba's words with spaces between them, on every core, as its parallel mode would."""
    import jieba

    jieba.initialize()
    if cores == 1:
        return list(map(_segment, texts))
    with multiprocessing.get_context("fork").Pool(cores) as pool:
        return pool.map(_segment, texts, chunksize=256)


class Features:
    """Sublinear TF-IDF of words, and perhaps a second block of n-grams that two documents share."""

    def __init__(self, kind: str, chinese: bool, cores: int) -> None:
        from sklearn.feature_extraction.text import TfidfVectorizer

        tfidf = partial(TfidfVectorizer, sublinear_tf=True, dtype=np.float32)
        self.chinese, self.cores = chinese, cores
        self.words = tfidf(analyzer=str.split) if chinese else tfidf(token_pattern=WORD.pattern)
        if kind == "words":
            self.grams = None
        elif chinese:
            self.grams = tfidf(analyzer="char", ngram_range=(1, 2), min_df=2)
        elif kind == "chars":
            self.grams = tfidf(analyzer="char_wb", ngram_range=(2, 5), min_df=2)
        else:
            self.grams = tfidf(token_pattern=WORD.pattern, ngram_range=(2, 2), min_df=2)

    def __call__(self, texts: list[str], fit: bool = False) -> Any:
        from scipy.sparse import hstack
        from sklearn.preprocessing import normalize

        step = "fit_transform" if fit else "transform"
        X = getattr(self.words, step)(segmented(texts, self.cores) if self.chinese else texts)
        if self.grams is not None:
            X = normalize(hstack([X, getattr(self.grams, step)(texts)], format="csr"))
        X.sort_indices()
        return X


class Lines:
    """fastText's input: words with spaces between them."""

    def __init__(self, kind: str, chinese: bool, cores: int) -> None:
        self.chinese, self.cores = chinese, cores

    def __call__(self, texts: list[str], fit: bool = False) -> list[str]:
        lines = segmented(texts, self.cores) if self.chinese else texts
        return [" ".join(WORD.findall(line.lower())) for line in lines]
