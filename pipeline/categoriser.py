"""Texts in and paths out, from Python."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Integral
from pathlib import Path
from typing import Any, Self

import numpy as np
import pyarrow as pa

from pipeline.errors import InputError, ModelError
from pipeline.labels.taxonomy import Taxonomy, joined
from pipeline.model.chain import Model
from pipeline.model.explain import Step, explain
from pipeline.model.store import load_model, model_id, save_model
from pipeline.reading import ReadOptions, memory_part
from pipeline.runtime.parallel import Runner
from pipeline.settings import Settings
from pipeline.stage5_predict import PredictOptions
from pipeline.workflows.context import Context
from pipeline.workflows.evaluate import evaluate_rows
from pipeline.workflows.fit import fit_rows
from pipeline.workflows.predict import predict_rows
from pipeline.workflows.update import update_rows

Texts = Iterable[str | None]
Paths = Iterable[str | Sequence[str] | None]

_LABEL_FORMS: dict[str, Callable[[list[str]], Any]] = {
    "list": list,
    "tuple": tuple,
    "joined": joined,
    "number": lambda path: int(path[0]) if path else None,
}


@dataclass(eq=False)
class Categoriser:
    """Learns from texts and their paths, and sorts new texts.

    It trains the same models as the command, and either can load what the other saved.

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
    taxonomy : Taxonomy, or sequence of paths
        The declared tree. A path outside it is refused, and a category without documents is never predicted.
    seed : int, default 0
        Decides which rows are held out, and how the solver shuffles.
    workers : int, optional
        How many threads to use. By default, one for each core.

    Attributes
    ----------
    taxonomy_ : Taxonomy
        The tree that was learnt.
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
    taxonomy: Taxonomy | Sequence[str | Sequence[str]] = ()
    tokeniser: str | None = None
    multi_label: bool = False
    inner_labels: str = "final"
    encoder: str | None = None
    cold_start: bool = False
    seed: int = 0
    workers: int | None = None

    def fit(self, texts: Texts, paths: Paths) -> Self:
        """Train on every text that has a path.

        Parameters
        ----------
        texts : sequence of str, length n
            The documents. None stands for an empty text.
        paths : sequence, length n
            Each is a sequence of names, a label joined by ``" > "``, a whole number, or None for no label. A table
            has one column a level. ``predict`` answers in the same form.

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
        labels, form = _labels_and_form(paths)
        if isinstance(self.user_words, str):
            raise InputError("user_words is a single string: pass a list of words")
        chosen = {field.name: getattr(self, field.name) for field in fields(Settings)}
        settings = Settings(**{**chosen, "user_words": tuple(self.user_words)})
        model = fit_rows(
            [memory_part(texts, labels)], settings, ReadOptions(taxonomy=self._declared()), (), self._context()
        )
        return self._learnt(model, {"form": form})

    def update(self, texts: Texts, paths: Paths) -> Self:
        """Learn new texts and new categories, without the earlier texts. Rows given twice count twice.

        Parameters
        ----------
        texts : sequence of str, length n
            The documents. None stands for an empty text.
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
        old, part = self._fitted(), memory_part(texts, _labels_and_form(paths)[0])
        model = update_rows(old, [part], self._declared(), False, self._context())
        return self._learnt(model, {**old.provenance, "scores": None})

    def predict(self, texts: Texts, *, min_confidence: float = 0.0) -> Any:
        """Predict each text's path.

        Parameters
        ----------
        texts : sequence of str, length n
            The documents. None stands for an empty text.
        min_confidence : float, default 0
            Stop at the deepest node that is at least this sure.

        Returns
        -------
        list or ndarray, length n
            The paths, in the form that ``fit`` was given. A path is empty where there is no answer.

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
        paths = self.predict_table(texts, top_k=1, min_confidence=min_confidence)["path"].to_pylist()
        form = self._fitted().provenance.get("form", {"label": "list", "width": 0, "array": False})
        if form["width"]:
            width = max(form["width"], *map(len, self.taxonomy_.leaf_paths))
            return np.array([path + [""] * (width - len(path)) for path in paths], object).reshape(-1, width)
        labels = list(map(_LABEL_FORMS[form["label"]], paths))
        if form["array"] and form["label"] == "number":
            return np.array(labels)
        return np.fromiter(labels, object) if form["array"] else labels

    def predict_table(
        self, texts: Texts, *, top_k: int = 3, min_confidence: float = 0.0, explain: bool = False
    ) -> pa.Table:
        """Predict each text's path, with its status, its confidence and the alternatives.

        Parameters
        ----------
        texts : sequence of str, length n
            The documents. None stands for an empty text.
        top_k : int, default 3
            How many whole paths the column ``alternatives`` lists.
        min_confidence : float, default 0
            Stop at the deepest node that is at least this sure.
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
        options = PredictOptions(top_k, min_confidence, explain)
        return predict_rows(self._fitted(), self.model_id_, [memory_part(texts)], options, self._context())

    def score(self, texts: Texts, paths: Paths) -> float:
        """Measure the accuracy on labelled texts.

        Parameters
        ----------
        texts : sequence of str, length n
            The documents. None stands for an empty text.
        paths : sequence, length n
            The true path of each text, in any form that ``fit`` takes.

        Returns
        -------
        float
            The share of whole paths that are right. A text without an answer counts as wrong.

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
        texts : sequence of str, length n
            The documents. None stands for an empty text.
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
        model, part = self._fitted(), memory_part(texts, _labels_and_form(paths)[0])
        return evaluate_rows(model, self.model_id_, [part], None if out is None else Path(out), self._context())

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
        return cls(**chosen, workers=workers)._adopt(model, known_id)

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
        from sklearn.utils import InputTags, Tags, TargetTags  # only scikit-learn calls this

        return Tags(None, TargetTags(required=True), input_tags=InputTags(two_d_array=False, string=True))

    def _declared(self) -> Taxonomy | None:
        if isinstance(self.taxonomy, Taxonomy):
            return self.taxonomy
        return Taxonomy(self.taxonomy) if len(self.taxonomy) else None

    def _learnt(self, model: Model, provenance: dict[str, Any]) -> Self:
        tree = self._declared()
        declared = tree.leaf_paths if tree else []
        nodes = {path[: end + 1] for path in declared for end in range(len(path))}
        if declared and (strangers := [path for path in model.taxonomy.leaf_paths if path not in nodes]):
            raise InputError(f"the path {joined(strangers[0])!r} is not in the taxonomy: add it there, or correct it")
        return self._adopt(replace(model, provenance=provenance))

    def _adopt(self, model: Model, known_id: str | None = None) -> Self:
        self._model, self.model_id_, self.taxonomy_ = model, known_id or model_id(model), model.taxonomy
        return self

    def _fitted(self) -> Model:
        if not hasattr(self, "_model"):
            raise ModelError("this Categoriser has no model yet: call fit, or Categoriser.load")
        return self._model

    def _context(self) -> Context:
        if self.workers is not None and self.workers < 1:
            raise InputError(f"workers takes a whole number from 1 up, or None for every core, not {self.workers}")
        return Context(Runner(self.workers))


def _labels_and_form(paths: Any) -> tuple[list[Any], dict[str, Any]]:
    """List the labels, and describe in JSON how they were given: one's type, a table's width, and array or list."""
    if isinstance(paths, str):
        raise InputError("the paths are a single string: pass one path for each text")
    array = np.asarray(paths) if hasattr(paths, "__array__") else None  # a DataFrame would iterate over its header
    labels = list(paths) if array is None else array.tolist()
    given = [label for label in labels if isinstance(label, str | Integral | list | tuple | np.ndarray)]
    kinds = {"joined": str, "number": Integral, "tuple": tuple}
    label = next((name for name, kind in kinds.items() if given and all(isinstance(x, kind) for x in given)), "list")
    width = array.shape[1] if array is not None and array.ndim == 2 else 0
    return labels, {"label": label, "width": width, "array": array is not None}
