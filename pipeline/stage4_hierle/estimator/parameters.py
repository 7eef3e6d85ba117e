"""Which of ``HierLEClassifier``'s parameters may be used, and with which loss."""

import warnings
from numbers import Integral, Real
from typing import Any

import numpy as np

from pipeline.errors import InputError
from pipeline.settings import PAPER_LOSSES
from pipeline.stage4_hierle.estimator.kernel_map import KERNELS
from pipeline.stage4_hierle.paper.closed_form import CLOSED_FORM_LOSSES
from pipeline.stage4_hierle.paper.objective import PENALTIES
from pipeline.tree.taxonomy import Taxonomy

LOSSES = (*PAPER_LOSSES, "margin")
_ITERATED = tuple(loss for loss in LOSSES if loss not in CLOSED_FORM_LOSSES)
# Each is a positive number or None, and only these losses use it.
_USED_BY = {"lam": PAPER_LOSSES, "gamma": ("weighted",), "C": ("margin",), "tol": _ITERATED, "max_iter": _ITERATED}


def check_parameters(parameters: dict[str, Any]) -> None:
    """Raise InputError for a value that cannot be used, and warn of one that the loss ignores."""
    loss, penalty, kernel, taxonomy = (parameters[name] for name in ("loss", "penalty", "kernel", "taxonomy"))
    if loss not in LOSSES:
        raise InputError(f"the loss {loss!r} is unknown: choose from {', '.join(LOSSES)}")
    if penalty not in PENALTIES:
        raise InputError(f"the penalty {penalty!r} is unknown: choose from {', '.join(PENALTIES)}")
    if loss == "margin" and penalty != "l2":
        raise InputError(f'the loss "margin" has only the penalty l2: for {penalty}, choose another, such as "hinge"')
    if not (kernel is None or callable(kernel) or (isinstance(kernel, str) and kernel in KERNELS)):
        raise InputError(f"the kernel {kernel!r} is unknown: choose from {', '.join(KERNELS)}, or pass a function")
    if not isinstance(taxonomy, Taxonomy | None):
        raise InputError(f"taxonomy takes a Taxonomy, not a {type(taxonomy).__name__}: use Taxonomy(paths)")
    for name, losses in _USED_BY.items():
        if (value := parameters[name]) is None:
            continue
        kind, described = (Integral, "whole number") if name == "max_iter" else (Real, "number")
        if not (isinstance(value, kind) and 0 < float(value) < np.inf):
            raise InputError(f"{name} takes a positive {described} or None, not {value!r}")
        if loss not in losses:
            message = f"the loss {loss!r} ignores {name}, which belongs to {', '.join(losses)}: leave it out"
            if name == "gamma" and kernel is not None:
                message += ". To set a kernel's width, pass a function, such as functools.partial(rbf_kernel, gamma=2)"
            warnings.warn(message, stacklevel=3)
