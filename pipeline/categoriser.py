"""Texts in and paths out, from Python."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
import pyarrow as pa

from pipeline.errors import InputError, ModelError
from pipeline.evaluation.files import SCORES, check_targets, write_scores
from pipeline.evaluation.notes import training_notes
from pipeline.model.chain import Model
from pipeline.model.explain import Step, explain
from pipeline.model.provenance import Provenance
from pipeline.model.store import load_model, model_id, save_model
from pipeline.reading.labels.cells import name_of
from pipeline.reading.labels.forms import LabelForm
from pipeline.reading.memory import (
    GivenLabels,
    given_taxonomy,
    listed,
    memory_part,
    plain_value,
    read_given,
    text_columns_of,
)
from pipeline.reading.options import ReadOptions
from pipeline.runtime.atomic import locked
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.parallel import Runner, ordered_map
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stage5_predict import BatchPredictor, PredictOptions
from pipeline.stages import five_stages
from pipeline.tree.taxonomy import Taxonomy, joined
from pipeline.workflows import scoring
from pipeline.workflows.fit import check_settings
from pipeline.workflows.rows import RowKeys
from pipeline.workflows.update import learn, new_rows

Texts = Iterable[str | None] | Any  # also an Arrow array, or a frame of text columns
Paths = Iterable[Any]


@dataclass(eq=False)
class Categoriser:
    """Learns from texts and their paths, and sorts new texts.

    It trains the same models as the command, and either can load what the other saved. It is a classifier to
    scikit-learn, which it does not import.

    Parameters
    ----------
    recipe : {"accurate", "fast", "paper"}, default "accurate"
        How the model is fitted. Only ``fast`` can be updated.
    loss, screen, verify_screening, language, tokeniser, encoder, cold_start, shards, seed, workers
        How it trains, as the command's options of those names say.
    path_separator, label_separator, inner_labels
        How labels are read, likewise.
    user_words : sequence of str
        The lines of a jieba user dictionary.
    taxonomy : path of a file, Taxonomy, or sequence of paths
        The declared tree. A label may then be a code or a leaf's name, and a label outside the tree is refused.
    multi_label : bool, default False
        A text may have several labels: a list or a set of them, or a row of a 0/1 table.

    Attributes
    ----------
    classes_ : ndarray (n_classes,)
        The labels that it can give, in the order of the columns of ``predict_proba``.
    taxonomy_ : Taxonomy
        The tree that was learnt, with any codes.
    model_id_ : str
        The model's digest, as in the column ``model_id``.

    Examples
    --------
    >>> texts = ["ripe pears", "salted almonds", "a red kite"]
    >>> paths = ["Food > Fruit", "Food > Nuts", "Toys"]
    >>> Categoriser(recipe="fast").fit(texts, paths).predict(["almonds"])
    ['Food > Nuts']
    """

    recipe: str = "accurate"
    _: KW_ONLY
    loss: str | None = None
    screen: int | str | None = None
    verify_screening: bool = False
    language: str | None = None
    user_words: Sequence[str] = ()
    tokeniser: str | None = None
    taxonomy: Path | str | Taxonomy | Sequence[str | Sequence[str]] | None = ()
    path_separator: str | None = None
    multi_label: bool = False
    label_separator: str | None = None
    inner_labels: str = Settings.inner_labels
    encoder: Path | str | None = None
    cold_start: bool = False
    seed: int = 0
    shards: int | None = None
    workers: int | None = None

    _loaded_taxonomy = cast(Taxonomy | None, None)  # the declared tree of the model that ``load`` read

    def fit(self, texts: Texts = (), paths: Paths | None = None) -> Self:
        """Train on the texts and their paths. Without paths, the taxonomy alone is learnt.

        The texts are a sequence, an Arrow array, or a frame of text columns. A path is a sequence of names, a label
        joined by ``" > "``, a code, or None for no label; a table has one column a level. The other methods take the
        same forms, and ``predict`` answers in the form that was given here.
        """
        declared = given_taxonomy(self.taxonomy)
        if paths is None and declared is None:
            raise InputError("there is nothing to learn from: pass a path for each text, or give a taxonomy")
        given = None if paths is None else self._labels(paths, taxonomy=declared, multi_label=self.multi_label)
        separators = {"path_separator": self.path_separator, "label_separator": self.label_separator}
        reading = ReadOptions(text_columns_of(texts), taxonomy=declared).recalling(separators)
        parts, settings, run = [memory_part(texts, given)], self._settings(), self._run()
        check_settings(settings, declared)
        model = five_stages(parts, settings, run, declared).model
        model.warn_if_cold()
        provenance = Provenance(reading=reading.remembered(), rows=np.sort(RowKeys.of(parts, run).keys))
        return self._adopt(replace(model, provenance=provenance), given.form if given else LabelForm())

    def update(self, texts: Texts, paths: Paths) -> Self:
        """Learn new texts and new categories, with the recipe ``fast``. Rows that were learnt before are skipped."""
        old, run = self._fitted(), self._run()
        declared = given_taxonomy(self.taxonomy) or self._loaded_taxonomy
        # The tree that came with a loaded model may grow. One that the caller declared may not.
        given = self._later_labels(paths, declared, allow_unknown=declared is self._loaded_taxonomy)
        declared = declared or old.declared
        rows = new_rows(old, RowKeys.of([self._part(texts, given)], run), declared, (), run)
        model = learn(old, rows, declared, given.multi_label, run)
        return self if model is old else self._adopt(model, self._form.merged(given.form))

    def predict(
        self,
        texts: Texts,
        *,
        min_confidence: float = 0.0,
        reject_rate: float | None = None,
        within: Paths | None = None,
    ) -> Any:
        """Predict each text's path, or with several labels all its paths, best first.

        Every answer is one of ``classes_``, unless one of the options is given: a path may then stop early, or
        be empty. ``within`` gives, for each text, a category that it is known to lie in.
        """
        model, may_abstain = self._fitted(), min_confidence or reject_rate is not None
        if may_abstain or within is not None or model.settings.multi_label:
            options: dict[str, Any] = {"min_confidence": min_confidence, "reject_rate": reject_rate, "within": within}
            table = self.predict_table(texts, top_k=1, **options)
            paths = table["paths" if model.settings.multi_label else "path"].to_pylist()
        else:  # the table would take longer than the model
            leaves = self._map(lambda batch: model.predict(batch.texts, 1).leaves[:, 0].tolist(), texts)
            paths = [self.taxonomy_.leaf_paths[leaf] if leaf >= 0 else () for leaf in chain.from_iterable(leaves)]
        if not may_abstain and within is None and not all(paths):
            commonest = [self._commonest()] if model.settings.multi_label else self._commonest()
            paths = [path or commonest for path in paths]
        return self._form.write_sets(paths) if model.settings.multi_label else self._form.write(paths, self._depth)

    def predict_table(
        self,
        texts: Texts,
        *,
        top_k: int = 3,
        min_confidence: float = 0.0,
        explain: bool = False,
        reject_rate: float | None = None,
        within: Paths | None = None,
    ) -> pa.Table:
        """Return a row for each text, in the columns of ``predictions.parquet``. The options are the command's."""
        options = PredictOptions(top_k, min_confidence, explain, reject_rate=reject_rate)
        predictor = BatchPredictor(self._fitted(), self.model_id_, options, self.path_separator)
        return pa.concat_tables(self._map(predictor, texts, within) or [predictor.columns({}).schema.empty_table()])

    def predict_proba(self, texts: Texts) -> np.ndarray:
        """Return the probabilities (n_texts, n_classes), in the order of ``classes_``.

        A row adds up to 1, unless a text may have several labels. A text with no known term gets each class's share of
        the training rows.
        """
        tables = self._map(partial(_probabilities, self._fitted()), texts)
        return np.concatenate([np.empty((0, len(self.classes_))), *tables])[:, self._class_leaves]

    def score(self, texts: Texts, paths: Paths) -> float:
        """Return the share of texts that ``predict`` gets exactly right. As in scikit-learn, every row counts."""
        scores = scoring.score(self._fitted(), self._labelled(texts, paths), self._run())
        pairs = list(zip(scores.scored.labels, scores.scored.answers, strict=True))
        n_lucky = pairs.count(((self._commonest(),), ()))  # with no known term, and so given the commonest
        return scores.metrics["accuracy"] + n_lucky / scores.n_rows

    def evaluate(self, texts: Texts, paths: Paths, *, out: Path | str | None = None) -> dict[str, Any]:
        """Return the scores of ``metrics.json``, on the rows that the model has not learnt.

        With ``out``, also write that file and the report in that folder.
        """
        model, run = self._fitted(), self._run()
        run.sample = model.provenance.sample
        unseen = scoring.unseen(model, self._labelled(texts, paths), (), run)
        for note in run.notes:
            logging.getLogger(__name__).warning(note)
        scores = scoring.score(model, unseen, run, report=out is not None)
        if out is not None:
            run.notes += training_notes(model)
            with locked(Path(out)):
                check_targets(Path(out), SCORES, run.sample)
                write_scores(Path(out), scores, Path(out).name, self.model_id_, run)
        return {**scores.metrics, "sample": run.sample}

    def explain(self, text: str) -> list[Step]:
        """Show which terms chose each step of a text's path, from the top. A text with no known term has no step."""
        return explain(self._fitted(), text)

    def save(self, folder: Path | str) -> Self:
        """Write the model, whole or not at all, to a new folder or over an earlier model."""
        save_model(self._fitted(), folder)
        return self

    @classmethod
    def load(cls, folder: Path | str, *, workers: int | None = None) -> Self:
        """Read a model that ``save`` or the command wrote, with its arguments. No code from the folder is run."""
        model, _ = load_model(folder)
        chosen = {field.name: getattr(model.settings, field.name) for field in fields(Settings)}
        chosen |= {name: model.provenance.reading.get(name) for name in ("path_separator", "label_separator")}
        chosen["inner_labels"] = "auto" if "inner_labels" in model.info else chosen["inner_labels"]
        categoriser = cls(**chosen, taxonomy=model.declared or (), workers=workers)
        categoriser._loaded_taxonomy = model.declared
        return categoriser._adopt(model)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, as scikit-learn's ``clone`` asks."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **params: Any) -> Self:
        """Change the constructor's arguments, as scikit-learn's searches do. They apply from the next ``fit``."""
        if unknown := params.keys() - self.get_params().keys():
            raise InputError(f"Categoriser has no parameter {min(unknown)!r}: choose from {list(self.get_params())}")
        vars(self).update(params)
        return self

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import ClassifierTags, InputTags, Tags, TargetTags  # only scikit-learn calls this

        return Tags(
            estimator_type="classifier",
            target_tags=TargetTags(required=True),
            classifier_tags=ClassifierTags(multi_label=self.multi_label),
            input_tags=InputTags(one_d_array=True, string=True),
        )

    def _settings(self) -> Settings:
        if isinstance(self.user_words, str):
            raise InputError("user_words is a single string: pass a list of words")
        chosen = {field.name: getattr(self, field.name) for field in fields(Settings)}
        chosen["user_words"] = tuple(self.user_words)
        chosen["multi_label"] = bool(self.multi_label or self.label_separator)
        chosen["encoder"] = None if self.encoder is None else str(self.encoder)
        return Settings(**chosen)

    def _labels(self, paths: Paths, **rules: Any) -> GivenLabels:
        return read_given(paths, path_separator=self.path_separator, label_separator=self.label_separator, **rules)

    def _later_labels(self, paths: Paths, declared: Taxonomy | None, allow_unknown: bool) -> GivenLabels:
        """Read labels by the rules that the training labels were read by."""
        multi_label = self._model.settings.multi_label
        form = self._form if self._model.provenance.form else None
        return self._labels(paths, taxonomy=declared, multi_label=multi_label, form=form, allow_unknown=allow_unknown)

    def _part(self, texts: Texts, given: GivenLabels | None = None) -> Part:
        return memory_part(texts, given, self._model.provenance.reading.get("text_columns", ()))

    def _map(self, work: Callable[[Documents], Any], texts: Texts, within: Paths | None = None) -> list[Any]:
        """Work on each batch of the texts. A single one needs no threads."""
        batches = list(self._part(texts).batches())
        if within is not None:
            cells = _cells(within, sum(map(len, batches)))
            batches = [replace(batch, within=cells.take(batch.rows - 1)) for batch in batches]
        return list(ordered_map(work, batches, self._run().runner.workers if len(batches) > 1 else 1))

    def _labelled(self, texts: Texts, paths: Paths) -> list[Part]:
        return [self._part(texts, self._later_labels(paths, self._model.declared, allow_unknown=True))]

    def _commonest(self) -> tuple[str, ...]:
        """The answer to a text with no known term, where ``predict_proba`` is highest."""
        return self.taxonomy_.leaf_paths[self._class_leaves[self._model.leaf_sizes[self._class_leaves].argmax()]]

    def _adopt(self, model: Model, form: LabelForm | None = None) -> Self:
        if form is not None:
            model = replace(model, provenance=replace(model.provenance, form=form.to_json()))
        self._model = model
        self._form = LabelForm.from_json(model.provenance.form)
        self._depth = max(map(len, model.taxonomy.leaf_paths))
        self.model_id_ = model_id(model)
        self.taxonomy_ = model.taxonomy
        self.classes_, self._class_leaves = _classes(self._form, model.taxonomy)
        return self

    def _fitted(self) -> Model:
        if not hasattr(self, "_model"):
            raise _not_fitted()
        return self._model

    def _run(self) -> Run:
        if self.workers is not None and self.workers < 1:
            raise InputError(f"workers takes a whole number from 1 up, or None for every core, not {self.workers}")
        return Run(Runner(self.workers))


def _cells(within: Paths, n_texts: int) -> pa.Array:
    """Write the categories as the cells of a file's column."""
    values = [] if isinstance(within, str) else list(map(plain_value, listed(within)))
    if len(values) != n_texts:
        raise InputError(f"within takes a category or None for each of the {n_texts:,} texts")
    paths = (filter(None, map(name_of, value if isinstance(value, list | tuple) else [value])) for value in values)
    return pa.array([joined(list(path)) or None for path in paths], pa.string())


def _not_fitted() -> ModelError:
    """Return a ModelError that is scikit-learn's NotFittedError too. That library takes a second to import."""
    from sklearn.exceptions import NotFittedError

    kind = type("NotFittedError", (ModelError, NotFittedError), {"__reduce__": lambda _: (_not_fitted, ())})
    return kind("this Categoriser has no model yet: call fit, or Categoriser.load")


def _probabilities(model: Model, batch: Documents) -> np.ndarray:
    n_leaves, n_train = model.taxonomy.n_leaves, model.info["n_train"]
    predictions = model.predict(batch.texts, top_k=n_leaves)
    rows, ranks = np.nonzero(predictions.leaves >= 0)
    table = np.zeros((len(batch), n_leaves))
    table[rows, predictions.leaves[rows, ranks]] = predictions.confidences[rows, ranks]
    table[predictions.leaves[:, 0] < 0] = model.leaf_sizes / n_train if n_train else 1 / n_leaves
    if model.settings.multi_label:
        return table
    return table / table.sum(axis=1, keepdims=True)  # scikit-learn's scorers notice the rounding of float32


def _classes(form: LabelForm, tree: Taxonomy) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels and the leaf of each, in the order that scikit-learn's scorers assume.

    That is the order of a 0/1 table's columns, or else sorted. Sequences of names keep the order of the tree.
    """
    labels = form.as_array(tree.leaf_paths)
    leaves = np.arange(tree.n_leaves)
    if form.columns:
        position = {path: number for number, path in enumerate(form.columns)}
        leaves = np.argsort([position.get(path, len(position)) for path in tree.leaf_paths], kind="stable")
    elif labels.dtype != object or (labels.ndim == 1 and all(isinstance(label, str | bytes) for label in labels)):
        leaves = np.argsort(labels, kind="stable")
    return labels[leaves], leaves
