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
from pipeline.stage1_tokenise.normalise import HAN
from pipeline.stage2_features.counted import NEVER_HELD_OUT, Accumulator, CountedCorpus, count_batch
from pipeline.training.validation import MAX_HELD_OUT


@dataclass(frozen=True)
class Gathered:
    """A census, and figures that add up: the words, those of them in Han, and each stage's processor seconds."""

    census: CountedCorpus
    totals: Counter[str]

    @property
    def language(self) -> str:
        """The main language of the texts."""
        return "zh" if 3 * self.totals["han"] > self.totals["words"] else "en"


def gather(
    parts: Sequence[Part],
    tokeniser: Tokeniser,
    settings: Settings,
    runner: Runner,
    clock: Clock,
    old: CountedCorpus | None = None,
) -> Gathered:
    """Tokenise and count every labelled row, on top of an ``old`` census if there is one.

    Outside the recipe paper, each new leaf's own name counts as one more of its documents.
    """
    start, merger, totals = perf_counter(), _merger(settings), Counter[str]()
    if old is not None:
        merger.add(old)
    combine = partial(_combined, settings) if settings.recipe == "fast" else None
    for gathered in runner.map(partial(_gather_batch, tokeniser, settings), parts, combine):
        merger.add(gathered.census)
        totals.update(gathered.totals)
    if not settings.words_only:
        paths = sorted(list(merger.numbers)[len(old.paths) if old else 0 :])
        names = tokeniser([path[-1] for path in paths])
        merger.add(count_batch(names, paths, np.full(len(paths), NEVER_HELD_OUT, np.uint64), words_only=False))
    census = merger.finish()
    pa.system_memory_pool().release_unused()  # or the C library keeps the batches' memory, idle, through the fit
    # The two stages take turns in every thread, so they share the wall time as they shared the processor.
    seconds, share = perf_counter() - start, totals["tokenise"] / max(totals["tokenise"] + totals["features"], 1e-9)
    clock.charge("tokenise", seconds * share)
    clock.charge("features", seconds * (1 - share))
    return Gathered(census, totals)


def _merger(settings: Settings) -> Accumulator:
    return Accumulator(MAX_HELD_OUT if settings.recipe == "fast" else None)


def _gather_batch(tokeniser: Tokeniser, settings: Settings, batch: Batch) -> Gathered:
    batch, start = batch.labelled(), thread_time()
    texts: list[str] = batch.texts.to_pylist()
    tokens = tokeniser(texts)
    middle = thread_time()
    paths: list[LabelPath] = list(map(tuple, batch.paths.to_pylist()))
    # The seed is salted, or these draws would follow those that hold test rows out.
    draws = np.array([xxh3_64_intdigest(text.encode(), ~settings.seed % 2**64) >> 1 for text in texts], np.uint64)
    census = count_batch(tokens, paths, draws, settings.words_only)
    n_han = int(np.count_nonzero(tokens.kinds[tokens.spans[:, 0]] == HAN))
    totals = {"words": len(tokens.word), "han": n_han, "tokenise": middle - start, "features": thread_time() - middle}
    return Gathered(census, Counter(totals))


def _combined(settings: Settings, batches: Iterable[Gathered]) -> Gathered:
    merger, totals = _merger(settings), Counter[str]()
    for gathered in batches:
        merger.add(gathered.census)
        totals.update(gathered.totals)
    return Gathered(merger.finish(), totals)
