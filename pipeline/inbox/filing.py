"""The source and the name that each new result gets. A source stays for good, and a name until ``--redo``."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, takewhile
from pathlib import Path, PurePosixPath

from pipeline.inbox.arrival import Arrival
from pipeline.inbox.names import result_path
from pipeline.inbox.results import Result
from pipeline.reading.files import source_name
from pipeline.reading.partitions import is_partition

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Naming:
    """How a run names its results."""

    partitioned: bool  # results mirror the inputs' folders
    several_folders: bool  # the command names several, so each name begins with its folder's
    afresh: bool  # inputs that have a result are named again

    def n_folders(self, arrival: Arrival) -> int:
        """Count the folders above an input's source that its name includes. No other file has a say in that."""
        n_partitions = len(list(takewhile(is_partition, reversed(arrival.base.parts))))
        return max(int(self.several_folders), n_partitions if self.partitioned else 0)


def choose_sources(arrivals: Sequence[Arrival], results: Sequence[Result]) -> dict[Arrival, str]:
    """Give each input a source that no other result has, so that ``source`` and ``row`` are a key of the table."""
    new = [arrival for arrival in arrivals if arrival.own is None]
    sources = _first_free(new, results, lambda result: result.origin.source, lambda arrival: 0, str)
    others = {result.origin.source for result in results} - {
        arrival.own.origin.source for arrival in arrivals if arrival.own
    }
    for arrival, source in sources.items():
        if source != arrival.file.source and arrival.file.source in others and not arrival.file.partitions:
            log.warning("%s has the name of an earlier input elsewhere, whose result is kept", arrival.file.path)
    return sources | {arrival: arrival.own.origin.source for arrival in arrivals if arrival.own}


def choose_names(arrivals: Sequence[Arrival], results: Sequence[Result], naming: Naming) -> dict[Arrival, str]:
    """Give each input a name whose path no other result has."""

    def path_of(name: str) -> PurePosixPath:
        return result_path(name, naming.partitioned)

    kept = {arrival: arrival.own.origin.name for arrival in arrivals if arrival.own and not naming.afresh}
    unnamed = [arrival for arrival in arrivals if arrival not in kept]
    return kept | _first_free(unnamed, results, lambda result: result.origin.name, naming.n_folders, path_of)


def _first_free(
    arrivals: Sequence[Arrival],
    results: Sequence[Result],
    held_by: Callable[[Result], str],
    n_folders: Callable[[Arrival], int],
    key: Callable[[str], object],
) -> dict[Arrival, str]:
    """Put folders before each input's source until it is free. What several inputs want at once, none of them gets."""
    holders: dict[object, object] = {key(held_by(result)): result for result in results}
    wanted = Counter(key(next(_candidates(arrival, n_folders(arrival)))) for arrival in arrivals)
    chosen = {}
    for arrival in arrivals:
        for rank, candidate in enumerate(_candidates(arrival, n_folders(arrival))):
            n_rivals = wanted[key(candidate)] - (rank == 0)
            if not n_rivals and holders.get(key(candidate)) in (None, arrival.own, arrival.former):
                holders[key(candidate)] = arrival
                chosen[arrival] = candidate
                break
    return chosen


def _candidates(arrival: Arrival, n_folders: int) -> Iterator[str]:
    """Yield the input's source with ``n_folders`` before it, then with more, and at last with a number."""
    source = arrival.file.source
    folders = [source_name(Path(folder), Path()) for folder in arrival.base.parts[1:]]
    for n in range(min(n_folders, len(folders)), len(folders) + 1):
        yield "/".join([*folders[len(folders) - n :], source])
    yield from (f"{source}~{number}" for number in count(2))
