"""What runs on a Dask cluster's workers."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from pipeline.errors import PipelineError


@dataclass
class Held:
    """A result that stays on the cluster. Dask goes by its size when it places tasks, and when it frees memory."""

    value: Any

    def __sizeof__(self) -> int:
        buffers: list[pickle.PickleBuffer] = []  # the arrays, which are not copied
        return len(pickled(self.value, buffers.append)) + sum(memoryview(buffer).nbytes for buffer in buffers)


class TaskError(Exception):
    """Carries a pickled fault of the input or of a disk, so that it cannot pass for a fault of the cluster."""


def pickled(value: Any, take_buffer: Callable[[pickle.PickleBuffer], None] | None = None) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(value, pickle.HIGHEST_PROTOCOL, take_buffer)


def run_call(packed: bytes, *inputs: Held) -> Held:
    """Call a function. Its arguments at some places are the results of earlier calls."""
    function, arguments, places = pickle.loads(packed)
    for place, held in zip(places, inputs, strict=True):
        arguments[place] = held.value
    try:
        return Held(function(*arguments))
    except (PipelineError, OSError) as error:
        raise TaskError(pickled(error)) from None


def unpack(packed: Held) -> Any:
    """Return a map's functions, which often hold a whole model. Dask keeps them until the run ends or is killed."""
    return pickle.loads(packed.value)


def run_part(token: str, part: Any, packed: bytes | None = None) -> list[Any] | None:
    """Return one part's results, or None if the map's functions are neither on this worker nor ``packed``."""
    from distributed import get_worker

    worker: Any = get_worker()
    functions = pickle.loads(packed) if packed else worker.data.get(f"{token}-{worker.address}")
    if functions is None:
        return None
    work, combine = functions
    results = map(work, part.batches())
    if combine is None:
        return list(results)
    first = list(islice(results, 1))
    return [combine(chain(first, results))] if first else []
