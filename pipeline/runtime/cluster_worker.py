"""What runs on a Dask cluster's workers."""

import pickle
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any
from weakref import WeakValueDictionary

from pipeline.errors import PipelineError


@dataclass
class Work:
    """A stage's functions, with all that they hold: often a whole model."""

    function: Callable[[Any], Any]
    combine: Callable[[Iterable[Any]], Any] | None


_held_work: WeakValueDictionary[str, Work] = WeakValueDictionary()


def pickled(value: Any) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(value, pickle.HIGHEST_PROTOCOL)


def hold(token: str, packed: bytes) -> Work:
    """Unpack the work. It stays as long as Dask keeps the result, so a run that is killed leaves nothing behind."""
    return _held_work.get(token) or _held_work.setdefault(token, pickle.loads(packed))


def run_part(token: str, part: bytes, packed: bytes | None = None) -> bytes | None:
    """Return one part's results, or None if the work is not here.

    A fault of the input is returned too, so that it cannot pass for a fault of the cluster.
    """
    work = _held_work.get(token) if packed is None else hold(token, packed)
    if work is None:
        return None
    try:
        results = map(work.function, pickle.loads(part).batches())
        if work.combine is None:
            return pickled(list(results))
        first = list(islice(results, 1))
        return pickled([work.combine(chain(first, results))] if first else [])
    except (PipelineError, OSError) as error:
        return pickled(error)
