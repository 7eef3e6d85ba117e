"""Texts in and paths out, from Python."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from pathlib import Path
from typing import Any, ClassVar, Self, cast

import numpy as np
import pyarrow as pa

from pipeline.errors import InputError, ModelError
from pipeline.model.chain import Model
from pipeline.model.explain import Step, explain
from pipeline.model.store import load_model, model_id, save_model
from pipeline.reading import ReadOptions, memory_part
from pipeline.reading.labels.forms import LabelForm
from pipeline.reading.labels.given import GivenLabels, read_given
from pipeline.reading.memory import given_taxonomy, text_columns_of
from pipeline.runtime.documents import Part
from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stage5_predict import PredictOptions
from pipeline.tree.taxonomy import Taxonomy
from pipeline.workflows.evaluate import evaluate_rows
from pipeline.workflows.fit import fit_rows
from pipeline.workflows.predict import predict_rows
from pipeline.workflows.probabilities import leaf_probabilities
from pipeline.workflows.provenance import text_columns
from pipeline.workflows.update import update_rows

Texts = Iterable[str | None] | Any  # also an Arrow array, or a frame of text columns
Paths = Iterable[Any]


@dataclass(eq=False)
class Categoriser:
    """Learns from texts and their paths, and sorts new texts.

    It trains the same models as the command, and either can load what the other saved. It is a classifier to
    scikit-learn, which it does not need.

    Parameters
    ----------
    recipe : {"accurate", "fast", "paper"}, default "accurate"
        How the model is fitted. Only ``fast`` can be updated.
    loss : {"linear", "weighted", "hinge", "exponential", "deviance"}, optional
        The loss of the recipe ``paper``. By default, linear.
    screen : int, "all" or "auto", optional
        How many terms the distance-correlation screening keeps.
    verify_screening : bool, default False
        Compare the screening with the dcor package on a sample.
    language : {"zh", "en"}, optional
        Treat all text as this language. By default, each script is treated in its own way.
    user_words : sequence of str
        The lines of a jieba user dictionary.
    tokeniser : {"reference", "compiled"}, optional
        jieba and nltk themselves, or their compiled equivalents. By default, ``reference`` for the recipe ``paper``.
    taxonomy : path of a file, Taxonomy, or sequence of paths
        The declared tree. A label may then be a code or a leaf's name, and a label outside the tree is refused.
    path_separator : str, optional
        What stands between the names of a joined label. By default it is detected, as in a file.
    multi_label : bool, default False
        A text may have several labels: a list or a set of them, or a row of a 0/1 table.
    label_separator : str, optional
        What stands between the labels in one string. It implies ``multi_label``.
    inner_labels : {"final", "partial"}, default "final"
        Whether a label at an inner node means "here and no deeper", or "somewhere below".
    encoder : str or path, optional
        A pretrained encoder to use too: ``"auto"``, a Hugging Face name, or a folder.
    cold_start : bool, default False
        Learn the declared categories that have no documents from their names and descriptions. It is implied when
        no text has a label.
    seed : int, default 0
        Decides which rows are held out, and how the solver shuffles.
    shards : int, optional
        How many shards the solver of the recipe ``accurate`` uses. By default, the number of texts decides.
    workers : int, optional
        How many threads to use. By default, one for each core.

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

    _estimator_type: ClassVar[str] = "classifier"  # for scikit-learn before 1.6, which has no tags
    _loaded_taxonomy = cast(Taxonomy | None, None)  # the declared tree of the model that ``load`` read

    def fit(self, texts: Texts = (), paths: Paths | None = None) -> Self:
        """Train on every text that has a path.

        Parameters
        ----------
        texts : sequence of str, Arrow array, or frame of text columns, length n
            The documents. None stands for an empty text.
        paths : sequence, length n
            Each is a sequence of names, a label joined by ``" > "``, a code, or None for no label. A table has one
            column a level. ``predict`` answers in the same form. Without paths, the taxonomy alone is learnt.

        Returns
        -------
        Categoriser
            Itself.

        Raises
        ------
        InputError
            If an argument or a label cannot be used, or there are fewer than two categories.

        Examples
        --------
        >>> categoriser = Categoriser("fast").fit(["ripe pears", "red kite"], ["Food", "Toys"])
        >>> categoriser.taxonomy_.leaf_paths
        [('Food',), ('Toys',)]
        """
        declared = given_taxonomy(self.taxonomy)
        if paths is None and declared is None:
            raise InputError("there is nothing to learn from: pass a path for each text, or give a taxonomy")
        given = None if paths is None else self._labels(paths, taxonomy=declared, multi_label=self.multi_label)
        reading = ReadOptions(taxonomy=declared, label_separator=self.label_separator)
        parts = [memory_part(texts, given)]
        model = fit_rows(parts, self._settings(), reading, text_columns_of(texts), self._context())
        return self._adopt(_with_form(model, given.form if given else LabelForm()))

    def update(self, texts: Texts, paths: Paths) -> Self:
        """Learn new texts and new categories, without the earlier texts. Rows given twice count twice.

        Parameters
        ----------
        texts : sequence or frame, length n
            The documents, in any form that ``fit`` takes.
        paths : sequence, length n
            The true path of each text, in any form that ``fit`` takes.

        Returns
        -------
        Categoriser
            Itself.

        Raises
        ------
        InputError
            If the recipe is not ``fast``, or a label cannot be used.
        ModelError
            If there is no model yet.

        Examples
        --------
        >>> categoriser = Categoriser("fast").fit(["ripe pears", "red kite"], ["Food", "Toys"])
        >>> categoriser.update(["desk lamp"], ["Home"]).predict(["a lamp"])
        ['Home']
        """
        old = self._fitted()
        declared = given_taxonomy(self.taxonomy) or self._loaded_taxonomy
        # The tree that came with a loaded model may grow. One that the caller declared may not.
        may_grow = declared is self._loaded_taxonomy
        given = self._later_labels(paths, declared, allow_unknown=may_grow)
        model = update_rows(old, self._parts(texts, given), declared, given.multi_label, self._context())
        return self._adopt(_with_form(model, self._form.merged(given.form)))

    def predict(self, texts: Texts, *, min_confidence: float = 0.0, reject_rate: float | None = None) -> Any:
        """Predict each text's path.

        Parameters
        ----------
        texts : sequence or frame, length n
            The documents, in any form that ``fit`` takes.
        min_confidence : float, default 0
            Stop at the deepest node that is at least this sure.
        reject_rate : float, optional
            Give no path to texts that look out of scope, at the cost of about this share of those that belong.

        Returns
        -------
        list or ndarray, length n
            The paths, in the form that ``fit`` was given. A path is empty where there is no answer. With several
            labels, each row holds all the paths given, best first.

        Raises
        ------
        InputError
            If a text is not a string, or an option is out of range.
        ModelError
            If there is no model yet.

        Examples
        --------
        >>> categoriser = Categoriser("fast").fit(["ripe pears", "red kite"], ["Food", "Toys"])
        >>> categoriser.predict(["tinned pears", "?!"])
        ['Food', '']
        """
        table = self.predict_table(texts, top_k=1, min_confidence=min_confidence, reject_rate=reject_rate)
        if self._model.settings.multi_label:
            return self._form.write_sets(table["paths"].to_pylist())
        return self._form.write(table["path"].to_pylist(), max(map(len, self.taxonomy_.leaf_paths)))

    def predict_table(
        self,
        texts: Texts,
        *,
        top_k: int = 3,
        min_confidence: float = 0.0,
        explain: bool = False,
        reject_rate: float | None = None,
    ) -> pa.Table:
        """Predict each text's path, with its status, its confidence and the alternatives.

        Parameters
        ----------
        texts : sequence or frame, length n
            The documents, in any form that ``fit`` takes.
        top_k : int, default 3
            How many whole paths the column ``alternatives`` lists.
        min_confidence : float, default 0
            Stop at the deepest node that is at least this sure.
        reject_rate : float, optional
            Give no path to texts that look out of scope, at the cost of about this share of those that belong.
        explain : bool, default False
            Add the column ``terms``: the words that decided each answer.

        Returns
        -------
        pyarrow.Table
            A row for each text, in the columns of ``predictions.parquet``.

        Raises
        ------
        InputError
            If a text is not a string, or an option is out of range.
        ModelError
            If there is no model yet.

        Examples
        --------
        >>> categoriser = Categoriser("fast").fit(["ripe pears", "red kite"], ["Food", "Toys"])
        >>> categoriser.predict_table(["box kite"]).select(["label", "status"]).to_pylist()
        [{'label': 'Toys', 'status': 'ok'}]
        """
        options = PredictOptions(top_k, min_confidence, explain, reject_rate=reject_rate)
        return predict_rows(self._fitted(), self.model_id_, self._parts(texts), options, self._context())

    def predict_proba(self, texts: Texts) -> np.ndarray:
        """Estimate the probability of every class.

        Parameters
        ----------
        texts : sequence or frame, length n
            The documents, in any form that ``fit`` takes.

        Returns
        -------
        ndarray (n, n_classes)
            The columns follow ``classes_``. A row adds up to 1, unless a text may have several labels. A text with no
            known term gets each class's share of the training rows.

        Raises
        ------
        InputError
            If a text is not a string.
        ModelError
            If there is no model yet.

        Examples
        --------
        >>> categoriser = Categoriser("fast").fit(["ripe pears", "red kite"], ["Food", "Toys"])
        >>> categoriser.classes_[categoriser.predict_proba(["box kite"]).argmax(axis=1)].tolist()
        ['Toys']
        """
        return leaf_probabilities(self._fitted(), self._parts(texts), self._context())[:, self._class_leaves]

    def score(self, texts: Texts, paths: Paths) -> float:
        """Measure the accuracy on labelled texts.

        Parameters
        ----------
        texts : sequence or frame, length n
            The documents, in any form that ``fit`` takes.
        paths : sequence, length n
            The true path of each text, in any form that ``fit`` takes.

        Returns
        -------
        float
            The share of whole paths that are right, or with several labels, of sets that are exactly right. A text
            without an answer counts as wrong.

        Raises
        ------
        InputError
            If no text has a path, or a label cannot be used.
        ModelError
            If there is no model yet.

        Examples
        --------
        >>> categoriser = Categoriser("fast").fit(["ripe pears", "red kite"], ["Food", "Toys"])
        >>> categoriser.score(["pears", "kite"], ["Food", "Food"])
        0.5
        """
        return self.evaluate(texts, paths)["accuracy"]

    def evaluate(self, texts: Texts, paths: Paths, *, out: Path | str | None = None) -> dict[str, Any]:
        """Measure every score on labelled texts.

        Parameters
        ----------
        texts : sequence or frame, length n
            The documents, in any form that ``fit`` takes.
        paths : sequence, length n
            The true path of each text, in any form that ``fit`` takes.
        out : path, optional
            A folder in which to write ``metrics.json`` and the report.

        Returns
        -------
        dict
            The scores, under the keys of ``metrics.json``.

        Raises
        ------
        InputError
            If no text has a path, or a label cannot be used.
        ModelError
            If there is no model yet.
        BusyError
            If another run is writing to ``out``.

        Examples
        --------
        >>> categoriser = Categoriser("fast").fit(["ripe pears", "red kite"], ["Food", "Toys"])
        >>> categoriser.evaluate(["pears", "kite"], ["Food", "Food"])["level_accuracy"]
        [0.5]
        """
        model = self._fitted()
        parts = self._parts(texts, self._later_labels(paths, model.declared, allow_unknown=True))
        return evaluate_rows(model, self.model_id_, parts, None if out is None else Path(out), self._context())

    def explain(self, text: str) -> list[Step]:
        """Show which terms chose each step of a text's path.

        Parameters
        ----------
        text : str
            One document.

        Returns
        -------
        list of Step
            From the top level down. A text with no known term has no step.

        Raises
        ------
        ModelError
            If there is no model yet.

        Examples
        --------
        >>> categoriser = Categoriser("fast").fit(["ripe pears", "red kite"], ["Food", "Toys"])
        >>> [(step.path, step.runner_up, step.terms[0][0]) for step in categoriser.explain("box kite")]
        [(('Toys',), ('Food',), 'kite')]
        """
        return explain(self._fitted(), text)

    def save(self, folder: Path | str) -> Self:
        """Write the model to a folder, whole or not at all.

        Parameters
        ----------
        folder : path
            A new folder, or one that holds an earlier model.

        Returns
        -------
        Categoriser
            Itself.

        Raises
        ------
        InputError
            If the folder holds other files.
        ModelError
            If there is no model yet.
        BusyError
            If another run is writing to the folder.

        Examples
        --------
        >>> categoriser = Categoriser("fast").fit(["ripe pears", "red kite"], ["Food", "Toys"])
        >>> categoriser.save("model").model_id_ == Categoriser.load("model").model_id_
        True
        """
        save_model(self._fitted(), folder)
        return self

    @classmethod
    def load(cls, folder: Path | str, *, workers: int | None = None) -> Self:
        """Read a model that ``save`` or the command wrote. Loading runs no code from the folder.

        Parameters
        ----------
        folder : path
            The model's folder.
        workers : int, optional
            How many threads to use. By default, one for each core.

        Returns
        -------
        Categoriser
            Ready to predict, with the arguments that it was trained with.

        Raises
        ------
        ModelError
            If the model is missing, damaged or of an unknown version.

        Examples
        --------
        >>> _ = Categoriser("fast").fit(["ripe pears", "red kite"], ["Food", "Toys"]).save("model")
        >>> Categoriser.load("model").predict(["box kite"])
        ['Toys']
        """
        model, known_id = load_model(folder)
        chosen = {field.name: getattr(model.settings, field.name) for field in fields(Settings)}
        categoriser = cls(**chosen, taxonomy=model.declared or (), workers=workers)
        categoriser._loaded_taxonomy = model.declared
        return categoriser._adopt(model, known_id)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, as scikit-learn's ``clone`` asks.

        Parameters
        ----------
        deep : bool, default True
            Has no effect, as no argument is an estimator.

        Returns
        -------
        dict
            Each argument's value, by name.

        Examples
        --------
        >>> Categoriser(seed=3).get_params()["seed"]
        3
        """
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def set_params(self, **params: Any) -> Self:
        """Change the constructor's arguments, as scikit-learn's searches do. They apply from the next ``fit``.

        Parameters
        ----------
        **params
            New values, by name.

        Returns
        -------
        Categoriser
            Itself.

        Raises
        ------
        InputError
            If a name is not an argument of the constructor.

        Examples
        --------
        >>> Categoriser().set_params(recipe="fast").recipe
        'fast'
        """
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
        form = self._form if "form" in self._model.provenance else None
        return self._labels(paths, taxonomy=declared, multi_label=multi_label, form=form, allow_unknown=allow_unknown)

    def _parts(self, texts: Texts, given: GivenLabels | None = None) -> list[Part]:
        return [memory_part(texts, given, text_columns(self._model))]

    def _adopt(self, model: Model, known_id: str | None = None) -> Self:
        self._model = model
        self._form = LabelForm.from_json(model.provenance.get("form"))
        self.model_id_ = known_id or model_id(model)
        self.taxonomy_ = model.taxonomy
        self.classes_, self._class_leaves = _classes(self._form, model.taxonomy)
        return self

    def _fitted(self) -> Model:
        if not hasattr(self, "_model"):
            raise ModelError("this Categoriser has no model yet: call fit, or Categoriser.load")
        return self._model

    def _context(self) -> Run:
        if self.workers is not None and self.workers < 1:
            raise InputError(f"workers takes a whole number from 1 up, or None for every core, not {self.workers}")
        return Run(Runner(self.workers))


def _with_form(model: Model, form: LabelForm) -> Model:
    return replace(model, provenance={**model.provenance, "form": form.to_json()})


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
