"""Train a model on every labelled training row of a corpus."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pipeline.answers import Output
from pipeline.errors import InputError
from pipeline.reading.corpus import Corpus
from pipeline.reading.taxonomies.declared import declared_taxonomy
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stages import five_stages
from pipeline.training.trained import Trained
from pipeline.validation.splits import Holdout, hold_out, select
from pipeline.workflows.rows import RowKeys, may_be_learnt

MAX_BYTES = 2**27  # of documents that may stay in memory: a large spreadsheet, the slowest format to read


def check_settings(settings: Settings, taxonomy: object | None) -> None:
    """Fail before the corpus is read, if the settings cannot be honoured."""
    if settings.cold_start and taxonomy is None:
        raise InputError("--cold-start learns from the declared categories: give them with --taxonomy")
    if settings.encoder is not None:
        from pipeline.encoder.source import check_available

        check_available(settings.encoder)


def rows_to_learn(corpus: Corpus, run: Run) -> RowKeys:
    """Return the training rows, less any test rows among them: a weekly export easily holds those too."""
    test_texts, spent = np.sort(RowKeys.of(corpus.test if corpus.test_labelled else [], run).texts), Counter[str]()
    rows = RowKeys.of([part if run.runner.remote_threads else _Kept(part, spent) for part in corpus.train], run)
    is_test = rows.among(test_texts)
    if is_test.any():
        if is_test.all():
            raise InputError("every labelled row of the corpus is a test row, so none is left to learn: check --test")
        run.notes.append(f"Not learnt, as they repeat test rows: {is_test.sum():,} of the corpus's rows.")
    rows = rows.without(is_test)
    if len(test_texts) and rows.unlabelled_parts:  # self-training would learn from those
        return replace(rows, parts=select(rows.parts, partial(may_be_learnt, test_texts)))
    return rows


def choose_holdout(corpus: Corpus, rows: RowKeys, seed: int, run: Run) -> Holdout | None:
    """Set a fifth of the training rows aside for scoring, unless there is a labelled test split, or no label."""
    if corpus.test_labelled or not corpus.train_labelled:
        return None
    with run.clock.stage("read"):
        return hold_out(rows.parts, seed, run.runner)


def train(
    corpus: Corpus, rows: RowKeys, holdout: Holdout | None, settings: Settings, run: Run, output: Output | None = None
) -> Trained:
    """Run the five stages. Any held-out rows are learnt last, on top of the model that is tested on them."""
    settings = replace(settings, multi_label=settings.multi_label or corpus.multi_label)
    parts, declared, earlier = rows.parts, declared_taxonomy(corpus.options), None
    if holdout:
        earlier = five_stages(select(parts, holdout.rest), settings, run, declared, copies=holdout.copies)
        parts = select(parts, holdout.held)
    return five_stages(parts, settings, run, declared, earlier, output)


@dataclass
class _Kept:
    """A part that keeps its batches after their first reading, for as long as they fit in memory."""

    part: Part
    spent: Counter[str]  # the bytes that all the parts have read
    kept: list[Documents] | None = None

    def batches(self) -> Iterator[Documents]:
        if self.kept is not None:
            yield from self.kept
            return
        read: list[Documents] = []
        for batch in self.part.batches():
            columns = batch.ids, batch.texts, batch.labels, *batch.kept.values()
            self.spent["bytes"] += sum(column.nbytes for column in columns)
            read = [*read, batch] if self.spent["bytes"] <= MAX_BYTES else []
            yield batch
        if self.spent["bytes"] <= MAX_BYTES:
            self.kept = read
