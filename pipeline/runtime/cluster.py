"""The runner of ``parallel.py`` on a Dask cluster. The stages' functions are the same; only the place differs."""

import asyncio
import pickle
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeVar
from uuid import uuid4

from pipeline.errors import ClusterError, InputError
from pipeline.runtime.cluster_worker import TaskError, Work, hold, key_of_hold, pickled, run_call, run_part
from pipeline.runtime.parallel import Runner

if TYPE_CHECKING:
    from pipeline.runtime.documents import Documents, Part

R = TypeVar("R")
CONNECT_SECONDS = 5
WORKERLESS_SECONDS = 60  # long enough for a cluster that starts its workers on demand, or restarts one
SILENCE_SECONDS = 120  # after which a scheduler that keeps its connections open counts as lost
PARTS_PER_THREAD = 2  # in flight: one being worked on, and one waiting


class ClusterRunner(Runner):
    """Runs a stage's function on Dask's workers, a part at a time. Close it, or use it as a context manager.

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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Leave the cluster, which then forgets this run."""
        with suppress(OSError):
            self.client.close(timeout=CONNECT_SECONDS)

    @property
    def remote_threads(self) -> int:
        """How many parts are worked on at once on other machines."""
        with self._explaining():
            return sum(self._running_workers().values())

    def map(
        self,
        work: "Callable[[Documents], R]",
        parts: "Sequence[Part]",
        combine: Callable[[Iterable[R]], R] | None = None,
    ) -> Iterator[R]:
        """Yield ``work(batch)`` in input order, or with ``combine`` one merged result for each part that has rows."""
        with closing(_Map(self, Work(work, combine))) as tasks:
            for part in parts:
                tasks.add(part)
                while len(tasks.pending) >= PARTS_PER_THREAD * sum(tasks.threads.values()):
                    yield from tasks.take()
            while tasks.pending:
                yield from tasks.take()

    def each(self, function: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> list[Any]:
        """Make the calls on the workers, and wait for them all. Return futures, which Dask can compute again."""
        from distributed import Future

        tasks = []
        for arguments in calls:
            inputs = {place: each for place, each in enumerate(arguments) if isinstance(each, Future)}
            others = [None if place in inputs else each for place, each in enumerate(arguments)]
            packed = pickled((function, others, list(inputs)))
            with self._explaining():
                tasks.append(self._start(run_call, packed, *inputs.values()))
        with self._explaining():
            return [self._await(task, partial(self._watch_workers, tasks)) for task in tasks]

    def fetch(self, held: Any) -> Any:
        """Bring one of the results of ``each`` to this machine."""
        with self._explaining():
            return self._await(_Task((), [held]), self._running_workers).result().value

    def _start(self, *call: Any) -> "_Task":
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return _Task(call, [self.client.submit(*call, pure=False)])

    def _await(self, task: "_Task", watch: Callable[[], object]) -> Any:
        """Return the future of the first attempt to end, or raise its error. Call ``watch`` every second."""
        while (future := task.ended()) is None:
            watch()
        if future.status != "finished":
            future.result()
        return future

    def _watch_workers(self, tasks: Iterable["_Task"]) -> dict[str, int]:
        """Return the running workers' threads, and start again the tasks that the other workers hold.

        Dask pauses a worker that is short of memory, and may leave tasks with it for ever. The first attempt is not
        cancelled: if it is the task that needs the memory, it would otherwise pause each worker in turn and never end.
        """
        threads = self._running_workers()
        held = self._ask(self.client.scheduler.processing)
        stuck = {key for worker, keys in held.items() if worker not in threads for key in keys}
        for task in tasks:
            if all(future.key in stuck for future in task.futures):
                task.futures += self._start(*task.call).futures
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


@dataclass
class _Task:
    """A call on the cluster, which can be made again elsewhere."""

    call: tuple[Any, ...]  # a function and its arguments
    futures: list[Any]  # one for each attempt

    def ended(self) -> Any:
        """Wait up to a second, and return the future of an attempt that has ended, or None."""
        if not any(future.done() for future in self.futures):
            _has_ended(self.futures[-1])
        return next((future for future in self.futures if future.done()), None)


class _Map:
    """The tasks of one map.

    Each worker holds the work as the result of a task of its own, and the parts' tasks name it by a token. Were it
    their dependency, Dask would favour the first worker that had it, and keep dropping the other workers' copies.
    """

    def __init__(self, runner: ClusterRunner, work: Work) -> None:
        self.pending: deque[_Task] = deque()
        self.threads: dict[str, int] = {}  # of the workers that are running
        self._runner = runner
        self._token = uuid4().hex
        self._copies: dict[str, Any] = {}
        with runner._explaining():
            # A task, which Dask can repeat: scattered data would be lost with the worker that held it.
            upload = runner._start(bytes, pickled(work))
            self._packed = runner._await(upload, partial(runner._watch_workers, [upload]))
            self._share_work()
            while not all(map(_has_ended, self._copies.values())):
                self._share_work()

    def add(self, part: "Part") -> None:
        """Start on a part."""
        packed = pickled(part)
        with self._runner._explaining():
            self.pending.append(self._runner._start(run_part, self._token, packed))

    def take(self) -> list[Any]:
        """Wait for the earliest part, and return its results."""
        with self._runner._explaining():
            packed = self._first_result()
            if packed is None:  # it fell to a worker that had only just joined
                self.pending[0] = self._runner._start(*self.pending[0].call, self._packed)
                packed = self._first_result()
        self.pending.popleft()
        return pickle.loads(packed)

    def close(self) -> None:
        """Drop the tasks, and with them the workers' copies of the work."""
        attempts = [future for task in self.pending for future in task.futures]
        for future in (*attempts, *self._copies.values(), self._packed):
            future.release()

    def _first_result(self) -> Any:
        self._share_work()
        # With no time limit, which would cut a long transfer short.
        return self._runner._await(self.pending[0], self._share_work).result()

    def _share_work(self) -> None:
        """Look at the workers, and send the work to newcomers."""
        self.threads = self._runner._watch_workers(self.pending)
        submit = partial(self._runner.client.submit, hold, self._token, self._packed, priority=1)
        self._copies = {
            worker: self._copies.get(worker) or submit(workers=[worker], key=key_of_hold(self._token, worker))
            for worker in self.threads
        }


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
