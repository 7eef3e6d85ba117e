"""The ordered map of ``parallel.py`` on a Dask cluster. The stages' functions are the same; only the place differs."""

import asyncio
import pickle
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, Self, TypeVar
from uuid import uuid4
from weakref import WeakValueDictionary

from pipeline.errors import ClusterError, InputError, PipelineError
from pipeline.runtime.parallel import Runner

if TYPE_CHECKING:
    from pipeline.runtime.batch import Batch, Part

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
            raise InputError("--scheduler needs Dask: install hierle with the extra named cluster") from None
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

    def map(
        self,
        work: "Callable[[Batch], R]",
        parts: "Sequence[Part]",
        combine: Callable[[Iterable[R]], R] | None = None,
    ) -> Iterator[R]:
        """Yield ``work(batch)`` in input order, or with ``combine`` one merged result for each part that has rows."""
        with closing(_Tasks(self, _Work(work, combine))) as tasks:
            for part in parts:
                tasks.add(part)
                while len(tasks.pending) >= PARTS_PER_THREAD * sum(tasks.threads.values()):
                    yield from tasks.take()
            while tasks.pending:
                yield from tasks.take()


@dataclass
class _Work:
    """A stage's functions, with all that they hold: often a whole model."""

    function: Callable[[Any], Any]
    combine: Callable[[Iterable[Any]], Any] | None


class _Tasks:
    """The tasks of one map.

    Each worker holds the work as the result of a task of its own, and the parts' tasks name it by a token. Were it
    their dependency, Dask would favour the first worker that had it, and keep dropping the other workers' copies.
    """

    def __init__(self, runner: ClusterRunner, work: _Work) -> None:
        self.pending: deque[tuple[bytes, Any]] = deque()
        self.threads: dict[str, int] = {}
        self._client = runner.client
        self._address = runner.address
        self._token = uuid4().hex
        self._copies: dict[str, Any] = {}
        with self._explaining(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            # A task, which Dask can repeat: scattered data would be lost with the worker that held it.
            self._packed = self._client.submit(bytes, _pickled(work), key=f"hierle-work-{self._token}")
            self._refresh_workers()
            for worker, copy in list(self._copies.items()):
                while worker in self._copies and not self._has_ended(copy):
                    self._refresh_workers()

    def add(self, part: "Part") -> None:
        """Start on a part."""
        packed = _pickled(part)
        with self._explaining():
            self.pending.append((packed, self._client.submit(_run_part, self._token, packed, pure=False)))

    def take(self) -> list[Any]:
        """Wait for the earliest part, and return its results."""
        part, future = self.pending.popleft()
        with self._explaining():
            packed = self._result(future)
            if packed is None:  # it fell to a worker that had only just joined
                packed = self._result(self._client.submit(_run_part, self._token, part, self._packed, pure=False))
        outcome = pickle.loads(packed)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def close(self) -> None:
        """Drop the tasks, and with them the workers' copies of the work."""
        for future in (*(future for _, future in self.pending), *self._copies.values(), self._packed):
            future.release()

    def _result(self, future: Any) -> Any:
        self._refresh_workers()
        while not self._has_ended(future):
            self._refresh_workers()
        return future.result()  # with no time limit, which would cut a long transfer short

    def _has_ended(self, future: Any) -> bool:
        with suppress(TimeoutError):
            future.exception(timeout=1)
        return future.done()

    def _refresh_workers(self) -> None:
        """Count the workers' threads, waiting a while if there are none, and send the work to newcomers."""
        deadline = time.monotonic() + WORKERLESS_SECONDS
        while not (threads := self._client.nthreads(callback_timeout=SILENCE_SECONDS)):
            if time.monotonic() > deadline:
                raise ClusterError(f"the scheduler at {self._address} has no workers: start some with `dask worker`")
            time.sleep(0.2)
        self.threads = threads
        self._copies = {
            worker: self._copies.get(worker)
            or self._client.submit(_hold, self._token, self._packed, workers=[worker], priority=1, pure=False)
            for worker in threads
        }

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        from distributed import KilledWorker

        try:
            yield
        except KilledWorker as error:
            raise ClusterError(
                "several workers died on the same part of the input: give them more memory, or split the input"
            ) from error
        except ImportError as error:
            raise ClusterError(f"the cluster lacks a module ({error}): install the same hierle everywhere") from error
        except Exception as error:
            if isinstance(error, CancelledError | OSError) or self._client.status != "running":
                raise ClusterError(f"the scheduler at {self._address} was lost: start it, and run again") from error
            raise


async def _greet(address: str) -> None:
    """Ask who is at ``address``. Dask's client would wait for ever on a port that accepts and says nothing."""
    from distributed import Security, rpc

    async with rpc(address, connection_args=Security().get_connection_args("client")) as peer:
        kind = (await peer.identity())["type"]
    if kind != "Scheduler":
        raise ValueError(f"that is a {kind.lower()}")


def _pickled(value: Any) -> bytes:
    import cloudpickle

    return cloudpickle.dumps(value, pickle.HIGHEST_PROTOCOL)


# What follows runs on the workers.

_held_work: WeakValueDictionary[str, _Work] = WeakValueDictionary()


def _hold(token: str, packed: bytes) -> _Work:
    """Unpack the work. It stays as long as Dask keeps the result, so a run that is killed leaves nothing behind."""
    return _held_work.get(token) or _held_work.setdefault(token, pickle.loads(packed))


def _run_part(token: str, part: bytes, packed: bytes | None = None) -> bytes | None:
    """Return one part's results, or None if the work is not here.

    A fault of the input is returned too, so that it cannot pass for a fault of the cluster.
    """
    work = _held_work.get(token) if packed is None else _hold(token, packed)
    if work is None:
        return None
    try:
        results = map(work.function, pickle.loads(part).batches())
        if work.combine is None:
            return _pickled(list(results))
        first = list(islice(results, 1))
        return _pickled([work.combine(chain(first, results))] if first else [])
    except (PipelineError, OSError) as error:
        return _pickled(error)
