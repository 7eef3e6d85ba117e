"""Stages 1 and 2 over the whole input, a batch at a time, here or on a cluster."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from time import perf_counter, thread_time

import numpy as np
import pyarrow as pa
from xxhash import xxh3_64_intdigest

from pipeline.labels.taxonomy import LabelPath
from pipeline.runtime.batch import Batch, Part
from pipeline.runtime.clock import Clock
from pipeline.runtime.parallel import Runner
from pipeline.settings import Settings
from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features.counted import Accumulator, CountedCorpus, count_batch
from pipeline.training.folds import MAX_HELD_OUT, NEVER_HELD_OUT
from pipeline.training.recipes import RECIPES


@dataclass(frozen=True)
class Counted:
    """A counted corpus, and figures that add up: the words, those of them in Han, and each stage's seconds."""

    corpus: CountedCorpus
    totals: Counter[str]

    @property
    def language(self) -> str:
        """The main language of the texts."""
        return "zh" if 3 * self.totals["han"] > self.totals["words"] else "en"


def count_corpus(
    parts: Sequence[Part],
    tokeniser: Tokeniser,
    settings: Settings,
    runner: Runner,
    clock: Clock,
    old: CountedCorpus | None = None,
) -> Counted:
    """Tokenise and count every labelled row, on top of an ``old`` corpus if there is one.

    Unless the recipe takes words only, each new leaf's own name counts as one more of its documents.
    """
    start, recipe = perf_counter(), RECIPES[settings.recipe]
    accumulator = _accumulator(settings)
    totals = Counter[str]()
    if old is not None:
        accumulator.add(old)
    combine = partial(_combined, settings) if recipe.updatable else None
    for counted in runner.map(partial(_count_batch, tokeniser, settings), parts, combine):
        accumulator.add(counted.corpus)
        totals.update(counted.totals)
    if not recipe.words_only:
        paths = sorted(list(accumulator.numbers)[len(old.paths) if old else 0 :])
        names = tokeniser([path[-1] for path in paths])
        accumulator.add(count_batch(names, paths, np.full(len(paths), NEVER_HELD_OUT, np.uint64), words_only=False))
    corpus = accumulator.finish()
    pa.system_memory_pool().release_unused()  # or the C library keeps the batches' memory, idle, through the fit
    # The two stages take turns in every thread, so they share the wall time as they shared the processor.
    seconds = perf_counter() - start
    share = totals["tokenise"] / max(totals["tokenise"] + totals["features"], 1e-9)
    clock.charge("tokenise", seconds * share)
    clock.charge("features", seconds * (1 - share))
    return Counted(corpus, totals)


def _accumulator(settings: Settings) -> Accumulator:
    return Accumulator(MAX_HELD_OUT if RECIPES[settings.recipe].updatable else None)


def _count_batch(tokeniser: Tokeniser, settings: Settings, batch: Batch) -> Counted:
    batch, start = batch.labelled(), thread_time()
    texts: list[str] = batch.texts.to_pylist()
    tokens = tokeniser(texts)
    middle = thread_time()
    paths: list[LabelPath] = list(map(tuple, batch.paths.to_pylist()))
    # The seed is salted, or these hashes would follow those that hold test rows out.
    hashes = np.array([xxh3_64_intdigest(text.encode(), ~settings.seed % 2**64) >> 1 for text in texts], np.uint64)
    corpus = count_batch(tokens, paths, hashes, RECIPES[settings.recipe].words_only)
    n_han = tokens.n_han_tokens
    totals = {"words": len(tokens.word), "han": n_han, "tokenise": middle - start, "features": thread_time() - middle}
    return Counted(corpus, Counter(totals))


def _combined(settings: Settings, batches: Iterable[Counted]) -> Counted:
    accumulator = _accumulator(settings)
    totals = Counter[str]()
    for counted in batches:
        accumulator.add(counted.corpus)
        totals.update(counted.totals)
    return Counted(accumulator.finish(), totals)
