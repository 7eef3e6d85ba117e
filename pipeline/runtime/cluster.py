"""The runner of ``parallel.py`` on a Dask cluster. The stages' functions are the same; only the place differs."""

import asyncio
import pickle
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, islice
from operator import length_hint
from typing import Any, TypeVar
from uuid import uuid4

from pipeline.errors import ClusterError, InputError, PipelineError
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.parallel import Runner

R = TypeVar("R")
CONNECT_SECONDS = 5
WORKERLESS_SECONDS = 60  # long enough for a cluster that starts its workers on demand, or restarts one
SILENCE_SECONDS = 120  # after which a scheduler that keeps its connections open counts as lost
PARTS_PER_THREAD = 2  # in flight: one being worked on, and one waiting


@dataclass
class _Task:
    """A call on the cluster, which can be made again elsewhere."""

    call: tuple[Any, ...]  # the arguments of ``run_call``
    futures: list[Any]  # one for each attempt


class ClusterRunner(Runner, AbstractContextManager):
    """Runs a stage's function on Dask's workers, a part at a time. Use it as a context manager.

    A task is a pure function of its part, so Dask repeats what a lost worker held, and no row is lost or doubled.
    ``workers`` is the number of threads for the work that stays on this machine.
    """

    def __init__(self, address: str, workers: int | None = None) -> None:
        super().__init__(workers)
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask: pip install 'hierle[cluster]'") from None
        if not address.strip():  # an unset variable; Dask would look for a default
            raise InputError("--scheduler is empty: give an address such as tcp://host:8786, or leave it out")
        self.address = address
        try:
            asyncio.run(asyncio.wait_for(_greet(address), CONNECT_SECONDS))
            self.client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except Exception as error:  # whatever listens there may answer with anything
            cause = str(error).partition("\n")[0] or f"no reply in {CONNECT_SECONDS} seconds"
            raise InputError(
                f"no Dask scheduler answers at {address} ({cause}): start one, or correct --scheduler"
            ) from error

    def __exit__(self, *_: object) -> None:
        """Leave the cluster, which then forgets this run."""
        with suppress(OSError):
            self.client.close(timeout=CONNECT_SECONDS)

    @property
    def remote_threads(self) -> int:
        """How many parts are worked on at once on other machines."""
        with self._explaining():
            return sum(self._running_workers().values())

    def map(
        self, work: Callable[[Documents], R], parts: Sequence[Part], combine: Callable[[Iterable[R]], R] | None = None
    ) -> Iterator[R]:
        """Yield ``work(batch)`` in input order, or with ``combine`` one merged result for each part that has rows.

        Each worker holds the work as the result of a task of its own, which the parts' tasks name by a token. Were it
        their dependency, Dask would favour the first worker that had it, and keep dropping the other workers' copies.
        """
        # The result of a task, which Dask can repeat: scattered data would be lost with the worker that held it.
        packed, token = self.held(pickled((work, combine))), uuid4().hex
        copies: dict[str, Any] = {}
        pending: deque[tuple[Part, _Task]] = deque()

        def share_work() -> dict[str, int]:
            threads = self._restart_stuck(task for _, task in pending)
            for worker in threads.keys() - copies.keys():
                key = f"{token}-{worker}"
                copies[worker] = self.client.submit(unpack, packed, workers=[worker], key=key, priority=1)
            return threads

        def take() -> list[Any]:
            while (results := self._await(pending[0][1], share_work).result().value) is None:
                part = pending[0][0]  # it fell to a worker that had only just joined
                pending[0] = part, self._start(run_part, token, part, packed)
            pending.popleft()
            advance(1)
            return results

        with self._explaining(), self.clock.progress("parts", length_hint(parts)) as advance:
            while not all(_has_ended(copies[worker]) for worker in share_work()):
                pass
            for part in parts:
                pending.append((part, self._start(run_part, token, part)))
                while len(pending) >= PARTS_PER_THREAD * sum(share_work().values()):
                    yield from take()
            while pending:
                yield from take()

    def each(self, function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> list[Any]:
        """Make the calls on the workers, and wait for them all. Return futures, which Dask can compute again."""
        with self._explaining():
            tasks = [self._start(function, *arguments) for arguments in calls]
            return [self._await(task, lambda: self._restart_stuck(tasks)) for task in tasks]

    def fetch(self, held: Any) -> Any:
        """Bring one of the results of ``each`` to this machine."""
        with self._explaining():
            return self._await(_Task((), [held]), self._running_workers).result().value

    def _start(self, function: Callable[..., Any], *arguments: Any) -> _Task:
        from distributed import Future

        inputs = {place: each for place, each in enumerate(arguments) if isinstance(each, Future)}
        others = [None if place in inputs else each for place, each in enumerate(arguments)]
        call = pickled((function, others, list(inputs))), *inputs.values()
        return _Task(call, [self._submit(call)])

    def _submit(self, call: tuple[Any, ...]) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(run_call, *call, pure=False)

    def _await(self, task: _Task, watch: Callable[[], object]) -> Any:
        """Return the future of the first attempt to end, or raise its error. Call ``watch`` every second."""
        while not (ended := [future for future in task.futures if future.done()]):
            if not _has_ended(task.futures[-1]):
                watch()
        if ended[0].status != "finished":
            ended[0].result()
        return ended[0]

    def _restart_stuck(self, tasks: Iterable[_Task]) -> dict[str, int]:
        """Return the running workers' threads, and start again the tasks that the other workers hold.

        Dask pauses a worker that is short of memory, and may leave tasks with it for ever. The first attempt is not
        cancelled: if it is the task that needs the memory, it would otherwise pause each worker in turn and never end.
        """
        threads = self._running_workers()
        held = self._ask(self.client.scheduler.processing)
        stuck = {key for worker, keys in held.items() if worker not in threads for key in keys}
        for task in tasks:
            if all(future.key in stuck for future in task.futures):
                task.futures.append(self._submit(task.call))
        return threads

    def _running_workers(self) -> dict[str, int]:
        """Return each running worker's number of threads, after waiting a while if there is none."""
        deadline = time.monotonic() + WORKERLESS_SECONDS
        while not (threads := self._ask(self.client.scheduler.ncores_running)):
            if time.monotonic() > deadline:
                if self._ask(self.client.scheduler.ncores):
                    raise ClusterError(
                        f"every worker of the scheduler at {self.address} is paused, as Dask pauses one that is "
                        "short of memory: give them more, or split the input"
                    )
                raise ClusterError(f"the scheduler at {self.address} has no workers: start some with `dask worker`")
            time.sleep(0.2)
        return threads

    def _ask(self, question: Callable[..., Any]) -> Any:
        return self.client.sync(question, callback_timeout=SILENCE_SECONDS)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except TaskError as error:
            raise pickle.loads(error.args[0]) from None
        except KilledWorker as error:
            raise ClusterError(
                "several workers died on the same task: give them more memory, split the input, or raise --shards"
            ) from error
        except ImportError as error:
            raise ClusterError(f"the cluster lacks a module ({error}): install the same hierle everywhere") from error
        except Exception as error:
            if isinstance(error, CancelledError | OSError) or self.client.status != "running":
                raise ClusterError(f"the scheduler at {self.address} was lost: start it, and run again") from error
            raise


def _has_ended(future: Any) -> bool:
    """Wait up to a second for a task."""
    with suppress(TimeoutError):
        future.exception(timeout=1)
    return future.done()


async def _greet(address: str) -> None:
    """Ask who is at ``address``. Dask's client would wait for ever on a port that accepts and says nothing."""
    from distributed import Security, rpc

    async with rpc(address, connection_args=Security().get_connection_args("client")) as peer:
        kind = (await peer.identity())["type"]
    if kind != "Scheduler":
        raise ValueError(f"that is a {kind.lower()}")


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
