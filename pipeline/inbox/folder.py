"""A locked folder of results: new results take their rows from the earlier ones, and the changes are published."""

import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from itertools import chain, count, takewhile
from pathlib import Path

import numpy as np

from pipeline.errors import InputError
from pipeline.inbox.arrivals import Arrival, Inbox, stem_of
from pipeline.inbox.results import Result, read_results, result_path
from pipeline.inbox.rows import Index, Pairing, Relation
from pipeline.reading.files import InputFile
from pipeline.reading.lakes import is_partition
from pipeline.runtime.atomic import commit
from pipeline.stage5_predict import check_output_file
from pipeline.stage5_predict.schema import Columns

log = logging.getLogger(__name__)


class ResultsFolder:
    """The results, oldest first, as they will be once the pending changes are published."""

    def __init__(self, path: Path, staging: Path, files: Sequence[InputFile], partitioned: bool, redo: bool) -> None:
        self.path, self.staging, self.redo = path, staging, redo
        self.results = read_results(path)
        self.inbox = Inbox(files, self.results)
        self._removed: list[Result] = []
        is_nested = any(result.path.parent != path for result in self.results)
        if partitioned != is_nested and not redo and any("/" in result.input["name"] for result in self.results):
            partitioned, begun = is_nested, "with" if is_nested else "without"
            log.warning("%s was begun %s --keep-partitions, and carries on so until --redo", path, begun)
        self.partitioned, self.is_renaming = partitioned, redo and partitioned != is_nested

    def path_of(self, name: str) -> Path:
        """Return the path of a result that is called ``name``."""
        return self.path / result_path(name, self.partitioned)

    def choose_names(self, due: Sequence[Arrival], several_folders: bool) -> None:
        """Decide what the inputs' results are called. One that has a result keeps its source and name."""
        sources, names = {}, {}
        for arrival in due:
            if arrival.own:
                arrival.called = {key: arrival.own.input[key] for key in ("source", "name")}
            else:
                sources[arrival] = arrival.names()
            if not arrival.own or self.is_renaming:
                n_partitions = len(list(takewhile(is_partition, reversed(arrival.base.parts))))
                names[arrival] = arrival.names(max(several_folders, n_partitions * self.partitioned))
        self._grant("source", sources, str)
        self._grant("name", names, self.path_of)

    def _grant(self, key: str, wishes: Mapping[Arrival, list[str]], form: Callable[[str], object]) -> None:
        """Give each input the first of its wishes whose ``form`` is free. What several want first, none gets."""
        holders: dict[object, object] = {form(one.input[key]): one for one in self.results} if wishes else {}
        firsts = Counter(form(names[0]) for names in wishes.values())
        for arrival, names in wishes.items():
            for rank, name in enumerate(chain(names, (f"{arrival.file.source}~{number}" for number in count(2)))):
                if firsts[form(name)] == (rank == 0) and holders.get(form(name)) in (None, arrival.own):
                    holders[form(name)], arrival.called[key] = arrival, name
                    break

    def overlapping(self, new: Mapping[Result, Arrival]) -> dict[Result, list[Result]]:
        """Find, latest first, the earlier results that may share rows with each new one. Each is read once."""
        found: dict[Result, list[Result]] = {result: [] for result in new}
        by_file: dict[object, list[Result]] = defaultdict(list)
        for result, arrival in new.items():
            by_file[stem_of(arrival.place)].append(result)
            by_file[arrival.digest].append(result)
        results = list(new)
        index = cache(lambda kind: Index([result.rows().keys(kind) for result in results]))
        for old in reversed([*self.results, *results[:-1]] if new else []):
            near = {*by_file[old.place and stem_of(old.place)], *by_file[old.input["digest"]]}
            rows = old.rows()
            if kind := rows.shared_key(has_left=old not in new and self.inbox.has_left(old)):
                near.update(results[owner] for owner in index(kind).owners_of(rows.keys(kind)))
            for result in near:
                if old.footer["serial"] < result.footer["serial"]:
                    found[result].append(old)
        return found

    def add(self, new: Result, arrival: Arrival, earlier: Iterable[Result]) -> np.ndarray:
        """Add a result in place of the rows that it answers again. Mark its rows that this model had not yet seen."""
        relations = {old: relation for old in earlier if old.n_rows and (relation := self.inbox.relation(old, arrival))}
        rows, by_answers, own = new.rows(), cache(new.rows_by_answers), arrival.own
        is_unseen, is_free, is_kept = np.ones((3, len(rows)), bool)
        is_redone, staying = own is not None and arrival.has_bytes_of(own), {}
        gone = [old.rows().keys("text") for old in relations if relations[old] in (Relation.GONE, Relation.REPLACED)]
        texts = np.unique(rows.keys("text")) if rows.is_numbered and len(gone) > 1 else np.zeros(0)
        is_reshuffled = len(texts) > 0 and np.isin(texts, np.concatenate(gone)).mean() >= 0.9
        for old in sorted(relations, key=lambda old: (old is not own, -relations[old].value)):
            before = old.rows()
            # A row with an id of its own may answer several, as an older folder may hold it twice.
            pairing = Pairing(before, rows if before.has_texts else by_answers(), is_free | (not rows.is_numbered))
            if not pairing.find(relations[old], is_reshuffled):
                continue
            if is_redone and old is not own and _outranks(old, new):
                is_kept &= ~pairing.new_paired
            elif pairing.old_paired.any():
                check_output_file(old.path, new.footer["sample"])
                staying[old] = ~pairing.old_paired
            is_free &= ~pairing.new_paired
            is_unseen &= ~pairing.new_paired | (old.model_id != new.model_id)
        for result, mask in (staying | {new: is_kept}).items():
            result.keep(mask)
        self.results.append(new)
        arrival.own = new
        for old in filter(None, [*staying, own]):
            # An emptied result whose input is still there stays, to mark that as done.
            if not old.n_rows and self.inbox.has_left(old) and old in self.results:
                self.results.remove(old)
                self._removed.append(old)
        if own and own.n_rows:
            self._number(new)
        return is_unseen

    def _number(self, new: Result) -> None:
        """Give a later delivery at one place a free source and name, as ``export.csv~2``: source and row are a key."""
        taken = {one.input[key] for one in self.results for key in ("source", "name")}
        stems = {key: re.sub(r"~\d+$", "", new.input[key]) for key in ("source", "name")}
        number = next(n for n in count(2) if taken.isdisjoint(f"{stem}~{n}" for stem in stems.values()))
        new.input.update({key: f"{stem}~{number}" for key, stem in stems.items()})
        new.mask = new.kept()  # so that the column source is written again

    def amend(self, result: Result) -> None:
        """Publish a change to the footer of one result, and leave its name and columns as they are."""
        staged = result.staged(result.columns, self.path, self.staging)
        commit(self.staging, self.path, [(staged, result.path, result.path)], [])

    def publish(self, columns: Columns) -> None:
        """Make the pending changes at once, and give every result these columns. Only ``redo`` mends old file names."""
        freed = {old.input["name"]: old.path for old in self._removed}
        targets: dict[Path, Result] = {}
        for result in reversed(self.results):  # the latest first, so that rows are added before any go
            present = freed.get(result.input["name"]) if result.path.parent == self.staging else result.path
            target = present if present and not self.redo else self.path_of(result.input["name"])
            if targets.setdefault(target, result) is not result:
                raise InputError(f"two results would be {target}: move any that was copied into the folder elsewhere")
        spare, moves = sorted({old.path for old in self._removed} - set(targets)), []
        for target, result in targets.items():
            if result.is_changed or result.columns != columns or result.path != target:
                replaced = result.path
                if replaced.parent == self.staging:
                    replaced = spare.pop() if spare and not target.exists() else target
                if result.path != target:
                    check_output_file(target)
                moves.append((result.staged(columns, self.path, self.staging), target, replaced))
                result.path = target
        if moves:
            commit(self.staging, self.path, moves, spare)
        self._removed = []


def _outranks(old: Result, redone: Result) -> bool:
    """Tell whether ``old`` keeps the rows that it shares with an older file, which is only being predicted again."""
    is_no_worse = old.model_id == redone.model_id or old.input["digest"] != redone.input["digest"]
    return is_no_worse and old.input["stamp"][1] > redone.input["stamp"][1]
