"""Sort text into a tree of categories. Only the names listed here are public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pipeline.errors import BusyError, InputError, ModelError, NoRoomError, PipelineError, ScreeningError

if TYPE_CHECKING:
    from pipeline.categoriser import Categoriser as Categoriser
    from pipeline.model.explain import Step as Step
    from pipeline.stage3_screening.selector import DistanceCorrelationScreener as DistanceCorrelationScreener
    from pipeline.stage4_hierle.estimator.classifier import HierLEClassifier as HierLEClassifier
    from pipeline.tree.embedding import Embedding as Embedding
    from pipeline.tree.taxonomy import Taxonomy as Taxonomy

# Imported on first use, so that `--help` waits for neither numba nor scikit-learn.
_MODULES = {
    "Categoriser": "categoriser",
    "DistanceCorrelationScreener": "stage3_screening.selector",
    "Embedding": "tree.embedding",
    "HierLEClassifier": "stage4_hierle.estimator.classifier",
    "Step": "model.explain",
    "Taxonomy": "tree.taxonomy",
}
__all__ = ["BusyError", "InputError", "ModelError", "NoRoomError", "PipelineError", "ScreeningError"]
__all__ += _MODULES


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
