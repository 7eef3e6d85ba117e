"""What runs on a Dask cluster's workers."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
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


@dataclass
class Held:
    """A result that stays on the cluster. Dask goes by its size when it places tasks, and when it frees memory."""

    value: Any

    def __sizeof__(self) -> int:
        buffers: list[pickle.PickleBuffer] = []  # the arrays, which are not copied
        return len(pickled(self.value, buffers.append)) + sum(memoryview(buffer).nbytes for buffer in buffers)


class TaskError(Exception):
    """Carries a pickled fault of the input or of a disk, so that it cannot pass for a fault of the cluster."""


_held_work: WeakValueDictionary[str, Work] = WeakValueDictionary()


def pickled(value: Any, take_buffer: Callable[[pickle.PickleBuffer], None] | None = None) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(value, pickle.HIGHEST_PROTOCOL, take_buffer)


def hold(token: str, packed: bytes) -> Work:
    """Unpack the work. It stays as long as Dask keeps the result, so a run that is killed leaves nothing behind."""
    return _held_work.get(token) or _held_work.setdefault(token, pickle.loads(packed))


def key_of_hold(token: str, worker: str) -> str:
    """Return Dask's name for the task that holds some work on one worker."""
    return f"hold-{token}-{worker}"


def _work_here(token: str) -> Work | None:
    """A worker that is short of memory moves results to its disk, and the work among them. It is then read back."""
    from distributed import get_worker

    if (work := _held_work.get(token)) is None:
        worker: Any = get_worker()
        if (work := worker.data.get(key_of_hold(token, worker.address))) is not None:
            work = _held_work.setdefault(token, work)
    return work


def run_part(token: str, part: bytes, packed: bytes | None = None) -> bytes | None:
    """Return one part's results, or None if the work is not here."""
    work = _work_here(token) if packed is None else hold(token, packed)
    if work is None:
        return None
    with _marking_faults():
        results = map(work.function, pickle.loads(part).batches())
        if work.combine is None:
            return pickled(list(results))
        first = list(islice(results, 1))
        return pickled([work.combine(chain(first, results))] if first else [])


def run_call(packed: bytes, *inputs: Held) -> Held:
    """Call a function. Its arguments at some places are the results of earlier calls."""
    function, arguments, places = pickle.loads(packed)
    for place, held in zip(places, inputs, strict=True):
        arguments[place] = held.value
    with _marking_faults():
        return Held(function(*arguments))


@contextmanager
def _marking_faults() -> Iterator[None]:
    try:
        yield
    except (PipelineError, OSError) as error:
        raise TaskError(pickled(error)) from None
