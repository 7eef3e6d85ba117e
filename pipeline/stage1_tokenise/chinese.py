"""Chinese word boundaries. jieba defines them; rjieba, its Rust port, finds the same ones far sooner."""

import io
import re
import threading
from collections.abc import Callable, Iterable
from functools import lru_cache

from pipeline.stage1_tokenise.normalise import BOUNDARY, HAN_RANGES, normalise

# jieba is superlinear in the length of a run without punctuation. No real sentence is this long.
_LONG_RUN = re.compile(f"[{HAN_RANGES}a-zA-Z0-9+#&._%-]{{1,300}}")
_TEXTS_PER_CALL = 128  # with a call for each text, threads spend their time passing the GIL back and forth
_loading = threading.Lock()


def segment(texts: list[str], segmenter: str, user_words: tuple[str, ...]) -> list[str]:
    """Return the texts with ``BOUNDARY`` between their words."""
    with _loading:
        cut = _load(segmenter, user_words)
    texts = [(_LONG_RUN.sub(_end_long_run, text) if len(text) > 2000 else text).replace("\0", " ") for text in texts]
    groups = ("\0".join(texts[start : start + _TEXTS_PER_CALL]) for start in range(0, len(texts), _TEXTS_PER_CALL))
    return [text for group in groups for text in BOUNDARY.join(cut(group)).split("\0")]


def _end_long_run(run: re.Match[str]) -> str:
    return run[0] + BOUNDARY if len(run[0]) == 300 else run[0]


@lru_cache(maxsize=4)
def _load(segmenter: str, user_words: tuple[str, ...]) -> Callable[[str], Iterable[str]]:
    if segmenter == "characters":
        return list
    if segmenter == "rjieba":
        import rjieba

        return rjieba.cut
    import jieba

    tokeniser = jieba.Tokenizer()
    # jieba's own start-up prints, and trusts a cache file that all users share. Reading the dictionary is as quick.
    tokeniser.FREQ, tokeniser.total = tokeniser.gen_pfdict(tokeniser.get_dict_file())
    tokeniser.initialized = True
    tokeniser.load_userdict(io.StringIO("\n".join(map(normalise, user_words))))
    return tokeniser.cut
