"""Stages 1 and 2 over the whole input, a batch at a time, here or on a cluster."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from time import thread_time

import numpy as np
import pyarrow as pa

from pipeline.runtime.arrow import joined_lists
from pipeline.runtime.documents import Documents, Part
from pipeline.settings import Settings
from pipeline.stage1_tokenise import Tokeniser, Tokens
from pipeline.stage2_features.accumulator import Accumulator
from pipeline.stage2_features.counted import NOT_A_ROW, CountedCorpus, LabelSet, count_batch
from pipeline.training.category_documents import category_documents
from pipeline.training.folds import MAX_HELD_OUT
from pipeline.training.recipes import RECIPES
from pipeline.training.run import Run
from pipeline.tree.taxonomy import LabelPath, Taxonomy
from pipeline.validation.near_copies import NearCopies

N_EXAMPLES = 200
MAX_EXAMPLE_LENGTH = 500


@dataclass(frozen=True)
class Counted:
    """A counted corpus, and what was learnt on the way."""

    corpus: CountedCorpus
    totals: Counter[str]  # the words, those of them in Han, and each stage's seconds
    examples: list[str]  # the beginnings of the first texts, from which n-grams can be spelt

    @property
    def language(self) -> str:
        """The main language of the texts."""
        return "zh" if 3 * self.totals["han"] > self.totals["words"] else "en"


def count_corpus(parts: Sequence[Part], tokeniser: Tokeniser, run: Run, old: CountedCorpus | None = None) -> Counted:
    """Tokenise and count every labelled row, on top of an ``old`` corpus if there is one.

    The taxonomy adds documents of its own, such as each new leaf's name.
    """
    start, settings = run.clock.now(), run.settings
    merger = _Merger(settings)
    if old is not None:
        merger.add(Counted(old, Counter(), []))
    combine = partial(_combined, settings) if _keeps_sample(settings) else None
    for counted in run.runner.map(partial(_count_batch, tokeniser, settings, run.copies), parts, combine):
        merger.add(counted)
    if not merger.accumulator.class_numbers:  # in a cold start, the unlabelled texts tell the language
        for batch in islice((batch for part in parts for batch in part.batches()), 1):
            merger.totals.update(_word_totals(tokeniser(batch.texts)))
    texts, paths = _taxonomy_documents(merger.accumulator.class_numbers, old.label_sets if old else [], run)
    if texts:
        label_sets, classes = _numbered([(path,) for path in paths])
        merger.add(_count(texts, label_sets, classes, np.full(len(texts), NOT_A_ROW), tokeniser, settings), True)
    counted = merger.finish()
    pa.system_memory_pool().release_unused()  # or the C library keeps the batches' memory, idle, through the fit
    # The two stages take turns in every thread, so they share the wall time as they shared the processor.
    seconds, totals = run.clock.now() - start, counted.totals
    share = totals["tokenise"] / max(totals["tokenise"] + totals["features"], 1e-9)
    run.clock.charge("tokenise", seconds * share)
    run.clock.charge("features", seconds * (1 - share))
    return counted


class _Merger:
    """An accumulator for ``Counted``."""

    def __init__(self, settings: Settings) -> None:
        self.accumulator = Accumulator(MAX_HELD_OUT if _keeps_sample(settings) else None)
        self.totals = Counter[str]()
        self._examples: list[str] = []

    def add(self, counted: Counted, is_taxonomy: bool = False) -> None:
        """The taxonomy's documents count towards the totals only where there are no others."""
        if not (is_taxonomy and (self.totals["words"] or self.accumulator.class_numbers)):
            self.totals.update(counted.totals)
        self.accumulator.add(counted.corpus)
        self._examples = (self._examples + counted.examples)[:N_EXAMPLES]

    def finish(self) -> Counted:
        return Counted(self.accumulator.finish(), self.totals, self._examples)


def _keeps_sample(settings: Settings) -> bool:
    return RECIPES[settings.recipe].updatable and settings.encoder is None


def _combined(settings: Settings, batches: Iterable[Counted]) -> Counted:
    merger = _Merger(settings)
    for counted in batches:
        merger.add(counted)
    return merger.finish()


def _taxonomy_documents(
    label_sets: Iterable[LabelSet], old_label_sets: Iterable[LabelSet], run: Run
) -> tuple[list[str], list[LabelPath]]:
    """Return documents for the labels that are new and, in a cold start, for the declared leaves that have no rows."""
    labels = {path for label_set in label_sets for path in label_set}
    cold = set()
    if run.declared is not None and (run.settings.cold_start or not labels):
        cold = set(run.declared.leaf_paths) - labels
    new = set() if RECIPES[run.settings.recipe].words_only else labels.difference(*old_label_sets)
    if not new and not cold:
        return [], []
    tree = run.declared.with_leaves(labels | cold) if run.declared else Taxonomy(labels)
    return category_documents(tree, sorted(new | cold), run.settings.cold_start or not labels)


def _count_batch(tokeniser: Tokeniser, settings: Settings, copies: NearCopies, batch: Documents) -> Counted:
    batch = batch.labelled()
    if settings.multi_label:
        label_sets, classes = _numbered([tuple(sorted(set(map(tuple, paths)))) for paths in batch.labels.to_pylist()])
    else:  # only the distinct paths become Python objects
        paths = batch.paths
        classes = joined_lists(paths, "\0").dictionary_encode().indices.to_numpy()
        firsts = np.unique(classes, return_index=True)[1]
        label_sets = [(tuple(paths[row].as_py()),) for row in firsts.tolist()]
    return _count(
        batch.texts, label_sets, classes, copies.split_hashes(batch.texts, settings.seed), tokeniser, settings
    )


def _numbered(label_sets: list[LabelSet]) -> tuple[list[LabelSet], np.ndarray]:
    numbers: dict[LabelSet, int] = {}
    classes = np.array([numbers.setdefault(labels, len(numbers)) for labels in label_sets], np.int32)
    return list(numbers), classes


def _count(
    texts: pa.Array | list[str],
    label_sets: list[LabelSet],
    classes: np.ndarray,
    split_hashes: np.ndarray,
    tokeniser: Tokeniser,
    settings: Settings,
) -> Counted:
    start = thread_time()
    tokens = tokeniser(texts)
    middle = thread_time()
    corpus = count_batch(tokens, label_sets, classes, split_hashes, RECIPES[settings.recipe].words_only)
    seconds = {"tokenise": middle - start, "features": thread_time() - middle}
    kept = texts if settings.encoder else texts[:N_EXAMPLES]
    kept = kept if isinstance(kept, list) else kept.to_pylist()
    return Counted(
        replace(corpus, texts=kept if settings.encoder else None),
        Counter({**_word_totals(tokens), **seconds}),
        [text[:MAX_EXAMPLE_LENGTH] for text in kept[:N_EXAMPLES]],
    )


def _word_totals(tokens: Tokens) -> dict[str, int]:
    return {"words": len(tokens.word), "han": tokens.n_han_tokens}
