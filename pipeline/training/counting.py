"""Stages 1 and 2 over the whole input, a batch at a time, here or on a cluster."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from time import thread_time
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from pipeline.errors import InputError
from pipeline.runtime.arrow import string_array
from pipeline.runtime.documents import Documents, Part, label_set_array
from pipeline.runtime.run import Run
from pipeline.runtime.spill import SpilledList, release_memory
from pipeline.stage1_tokenise import Tokeniser, Tokens, choose_tokeniser
from pipeline.stage2_features.counted import NOT_A_ROW, Accumulator, CountedCorpus, SeenWords
from pipeline.stage2_features.counts import CountedRows, count_rows
from pipeline.stage2_features.rest import SpilledRest, UnreadRest
from pipeline.stage4_hierle.recipes import Recipe
from pipeline.training.category_documents import category_documents
from pipeline.training.trained import Trained
from pipeline.tree.taxonomy import LabelPath, LabelSet, Taxonomy
from pipeline.validation.near_copies import NearCopies, find_near_copies
from pipeline.validation.splits import MAX_HELD_OUT

MAX_SAMPLED = 120_000  # rows, of a larger corpus, that are kept for validation and for the neighbours' index


class _Piece(NamedTuple):
    """A batch or a part, counted."""

    corpus: CountedCorpus
    totals: Counter[str]  # its unlabelled rows, its words, those in Han, and its seconds
    rest: CountedRows | None = None  # the rows that ``corpus`` has left out


@dataclass(frozen=True)
class Words:
    """The words of an input. They are never all in memory: each batch is tokenised by the worker that counts it."""

    parts: Sequence[Part]
    tokeniser: Tokeniser


@dataclass(frozen=True)
class Counted:
    """The term frequencies of an input's labelled rows, and what was learnt on the way."""

    corpus: CountedCorpus
    words: Words
    declared: Taxonomy | None
    language: str
    n_unlabelled: int
    n_near_copies: int


def tokenise(parts: Sequence[Part], recipe: Recipe, earlier: Trained | None = None) -> Words:
    """Stage 1, as the settings and their recipe have it. Later rows are tokenised as the ``earlier`` ones were."""
    if earlier:
        return Words(parts, earlier.model.vectoriser.tokeniser)
    settings = recipe.settings
    return Words(
        parts, choose_tokeniser(settings.tokeniser or recipe.tokeniser, settings.language, settings.user_words)
    )


def count(
    words: Words,
    recipe: Recipe,
    run: Run,
    declared: Taxonomy | None = None,
    earlier: Trained | None = None,
    copies: NearCopies | None = None,
) -> Counted:
    """Stage 2: count every labelled row, on top of the ``earlier`` ones. The taxonomy adds documents of its own."""
    parts, tokeniser, settings = words.parts, words.tokeniser, recipe.settings
    with run.clock.stage("read"):  # only validation needs the near copies, and later rows are not validated
        copies = copies or (NearCopies() if earlier else find_near_copies(parts, run.runner))
    start = run.clock.now()
    max_rows = None if recipe.needs_rows or settings.encoder else MAX_HELD_OUT
    accumulator, totals = Accumulator(max_rows), Counter[str]()
    if earlier:
        accumulator.add(earlier.counted)
    limit = None if max_rows or settings.encoder or recipe.words_only else _hash_limit(copies.n_rows, earlier)
    spilled = SpilledList[CountedRows]() if limit and not run.runner.remote_threads else None
    work = partial(_count_batch, tokeniser, recipe, copies, limit, spilled is not None)
    for corpus, own, rest in run.runner.map(work, parts, partial(_combined, max_rows)):
        accumulator.add(corpus)
        totals.update(own)
        if spilled is not None and rest is not None:
            spilled.append(rest)
    has_labels = bool(accumulator.class_numbers)
    if has_labels and not totals["words"] and not earlier:
        raise InputError("no labelled row has any word: check --text-column")
    if not has_labels:  # in a cold start, the unlabelled texts tell the language
        for batch in islice((batch for part in parts for batch in part.batches()), 1):
            totals.update(_word_totals(tokeniser(batch.texts)))
    known = earlier.counted.label_sets if earlier else []
    texts, paths = _taxonomy_documents(accumulator.class_numbers, known, recipe, declared)
    if texts:
        labels, hashes = label_set_array([(path,) for path in paths]), np.full(len(texts), NOT_A_ROW)
        corpus, own, _ = _count(string_array(texts), labels, hashes, tokeniser, recipe)
        accumulator.add(corpus)
        totals.update({} if totals["words"] else own)
    corpus = accumulator.finish()
    if limit:
        unread = UnreadRest(limit, run.runner, parts, tokeniser, partial(copies.split_hashes, seed=settings.seed))
        corpus = replace(corpus, rest=(*corpus.rest, unread if spilled is None else SpilledRest(limit, spilled)))
    del accumulator
    release_memory()
    # The two stages take turns in every thread, so they share the wall time as they shared the processor.
    seconds, share = run.clock.now() - start, totals["tokenise"] / max(totals["tokenise"] + totals["features"], 1e-9)
    run.clock.charge("tokenise", seconds * share)
    run.clock.charge("features", seconds * (1 - share))
    language = settings.language or ("zh" if 3 * totals["han"] > totals["words"] else "en")
    return Counted(corpus, words, declared, language, totals["unlabelled"], copies.n_copies)


def _hash_limit(n_rows: int, earlier: Trained | None) -> int | None:
    """Return the split hash, of those below 2**63, up to which rows are sampled; or None if they all are."""
    limits = [rest.limit for rest in earlier.counted.rest] if earlier else []
    return min([*limits, 2**63 * MAX_SAMPLED // n_rows] if n_rows > MAX_SAMPLED else limits, default=None)


def _combined(max_rows: int | None, pieces: Iterable[_Piece]) -> _Piece:
    accumulator, totals = Accumulator(max_rows), Counter[str]()
    for corpus, own, _ in pieces:
        accumulator.add(corpus)
        totals.update(own)
    return _Piece(accumulator.finish(), totals)


def _taxonomy_documents(
    label_sets: Iterable[LabelSet], old_label_sets: Iterable[LabelSet], recipe: Recipe, declared: Taxonomy | None
) -> tuple[list[str], list[LabelPath]]:
    """Return documents for the labels that are new and, in a cold start, for the declared leaves that have no rows."""
    labels = {path for label_set in label_sets for path in label_set}
    is_cold_start = recipe.settings.cold_start or not labels
    cold = set(declared.leaf_paths) - labels if declared is not None and is_cold_start else set()
    new = set() if recipe.words_only else labels.difference(*old_label_sets)
    if not new and not cold:
        return [], []
    tree = declared.with_leaves(labels | cold) if declared else Taxonomy(labels)
    return category_documents(tree, sorted(new | cold), is_cold_start)


def _count_batch(
    tokeniser: Tokeniser, recipe: Recipe, copies: NearCopies, limit: int | None, with_rest: bool, whole: Documents
) -> _Piece:
    batch = whole.labelled()
    split_hashes = copies.split_hashes(batch.texts, recipe.settings.seed)
    corpus, totals, _ = _count(batch.texts, batch.labels, split_hashes, tokeniser, recipe)
    totals["unlabelled"] = len(whole) - len(batch)
    if limit is None:
        return _Piece(corpus, totals)
    sample = replace(corpus, **vars(corpus.take(split_hashes <= limit)))
    return _Piece(sample, totals, corpus.take(split_hashes > limit) if with_rest else None)


def _count(texts: pa.Array, labels: pa.Array, split_hashes: np.ndarray, tokeniser: Tokeniser, recipe: Recipe) -> _Piece:
    start = thread_time()
    tokens = tokeniser(texts)
    middle = thread_time()
    rows = count_rows(tokens, labels, split_hashes, recipe.words_only)
    corpus = CountedCorpus.of(rows, SeenWords.of(tokens, split_hashes))
    seconds = {"tokenise": middle - start, "features": thread_time() - middle}
    if recipe.settings.encoder:
        corpus = replace(corpus, texts=texts.to_pylist())
    return _Piece(corpus, Counter({**_word_totals(tokens), **seconds}))


def _word_totals(tokens: Tokens) -> dict[str, int]:
    return {"words": len(tokens.word), "han": tokens.n_han_tokens}
