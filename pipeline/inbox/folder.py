"""A locked folder of results: new results take their rows from the earlier ones, and the changes are published."""

import logging
import os
import re
import shutil
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from itertools import chain, count
from pathlib import Path
from uuid import uuid4

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pipeline.inbox.arrivals import Arrival, Inbox, place_digest, stem_of
from pipeline.inbox.names import result_path
from pipeline.inbox.results import Result, amend, read_results
from pipeline.inbox.rows import Index, Pairing, Relation
from pipeline.runtime.atomic import commit
from pipeline.stage5_predict.footer import check_output_file
from pipeline.stage5_predict.parquet import GROUP_ROWS, table_writer
from pipeline.stage5_predict.schema import SCHEMA, Columns, converted

log = logging.getLogger(__name__)


class ResultsFolder:
    """The results as they will be once the pending changes are published."""

    def __init__(self, path: Path, staging: Path, *, keep_partitions: bool, redo: bool) -> None:
        self.path, self.staging = path, staging
        self.results = read_results(path)
        self.changed: dict[Result, None] = {}  # a set that keeps its order
        self._removed: dict[str, Path] = {}  # by name
        is_nested = any(result.path.parent != path for result in self.results)
        would_change = is_nested != keep_partitions and any("/" in result.input["name"] for result in self.results)
        self.partitioned = is_nested if would_change and not redo else keep_partitions
        self.is_renaming = redo and self.partitioned != is_nested
        if self.partitioned != keep_partitions:
            begun = "with" if is_nested else "without"
            log.warning("%s was begun %s --keep-partitions, and carries on so until --redo", path, begun)

    def path_of(self, name: str) -> Path:
        """Return the path of a result that is called ``name``."""
        return self.path / result_path(name, self.partitioned)

    def written_place(self, place: Path) -> dict[str, str]:
        """Return a place as a footer records it."""
        relative = os.path.relpath(place, self.path) if place.drive == self.path.drive else place
        return {"place": Path(relative).as_posix(), "place_digest": place_digest(place)}

    def first_free(self, key: str, wishes: Mapping[Arrival, list[str]]) -> dict[Arrival, str]:
        """Give each input its first wish for a ``source`` or ``name`` that is free. What several want, none gets."""
        form: Callable[[str], object] = self.path_of if key == "name" else str
        holders: dict[object, object] = {form(one.input[key]): one for one in self.results} if wishes else {}
        firsts, chosen = Counter(form(names[0]) for names in wishes.values()), {}
        for arrival, names in wishes.items():
            for rank, name in enumerate(chain(names, (f"{arrival.file.source}~{number}" for number in count(2)))):
                if firsts[form(name)] == (rank == 0) and holders.get(form(name)) in (None, arrival.own):
                    holders[form(name)], chosen[arrival] = arrival, name
                    break
        return chosen

    def overlapping(self, new: Mapping[Result, Arrival], inbox: Inbox) -> dict[Result, list[Result]]:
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
            if kind := rows.shared_key(has_left=old not in new and inbox.has_left(old)):
                near.update(results[owner] for owner in index(kind).owners_of(rows.keys(kind)))
            for result in near:
                if old.footer["serial"] < result.footer["serial"]:
                    found[result].append(old)
        return found

    def add(self, new: Result, arrival: Arrival, earlier: Iterable[Result], inbox: Inbox) -> np.ndarray:
        """Add a result in place of the rows that it answers again. Mark its rows that this model had not yet seen."""
        relations = {old: relation for old in earlier if (relation := inbox.relation(old, arrival))}
        rows, by_answers = new.rows(), cache(new.rows_by_answers)
        is_unseen, is_free, staying = np.ones(len(rows), bool), np.ones(len(rows), bool), {}
        is_redone = arrival.own is not None and arrival.has_bytes_of(arrival.own)
        gone = [old.rows().keys("text") for old in relations if relations[old] in (Relation.GONE, Relation.REPLACED)]
        texts = np.unique(rows.keys("text")) if rows.is_numbered and len(gone) > 1 else np.zeros(0)
        is_reshuffled = len(texts) > 0 and np.isin(texts, np.concatenate(gone)).mean() >= 0.9
        for old in sorted(relations, key=lambda old: (old is not arrival.own, -relations[old].value)):
            before = old.rows()
            # A row with an id of its own may answer several, as an older folder may hold it twice.
            free = is_free if rows.is_numbered else np.ones(len(rows), bool)
            pairing = Pairing(before, rows if before.has_texts else by_answers(), old.kept(), free)
            if not (old.kept().any() and free.any() and pairing.find(relations[old], is_reshuffled)):
                continue
            if is_redone and old is not arrival.own and _outranks(old, new):
                new.keep(pairing.new_free | ~free)
            elif not np.array_equal(pairing.old_free, old.kept()):
                check_output_file(old.path, new.footer["sample"])
                staying[old] = pairing.old_free
            is_free = is_free & pairing.new_free
            is_unseen &= pairing.new_free | ~free | (old.model_id != new.model_id)
        for old, kept in staying.items():
            old.keep(kept)
            self.changed[old] = None
        self.results.append(new)
        self.changed[new] = None
        return is_unseen

    def drop_emptied(self, new: Mapping[Result, Arrival], inbox: Inbox) -> None:
        """Remove the results that have no rows left. One whose input is still there stays, to mark it as done."""
        owns = {arrival.own: result for result, arrival in new.items() if arrival.own and result in self.changed}
        for old in [*self.changed, *(own for own in owns if own not in self.changed)]:
            if not old.kept().any() and old not in new and (old in owns or inbox.has_left(old)):
                self.results.remove(old)
                self.changed.pop(old, None)
                self._removed[old.input["name"]] = old.path
            elif old in owns:  # both deliveries stay, and source and row must remain a key
                self._number(owns[old])
        present, latest = set(self.results), {arrival: result for result, arrival in new.items()}
        for arrival in inbox.arrivals:
            arrival.own = next((result for result in (latest.get(arrival), arrival.own) if result in present), None)

    def publish(self, columns: Columns | None = None, *, redo: bool = False) -> None:
        """Make the pending changes at once, and give every result any ``columns``. ``redo`` mends old names too."""
        for result in self.results if columns else ():
            if result.columns != columns or (redo and result.path != self.path_of(result.input["name"])):
                self.changed[result] = None
        targets = {}
        for result in sorted(self.changed, key=lambda result: -result.footer["serial"]):  # add rows before any go
            name = result.input["name"]
            present = self._removed.get(name) if result.path.parent == self.staging else result.path
            targets[result] = present if present and not redo else self.path_of(name)
        spare, moves = sorted(set(self._removed.values()) - set(targets.values())), []
        removed = [path.relative_to(self.path).as_posix() for path in spare]
        for result, target in targets.items():
            old = result.path
            if old.parent == self.staging:
                old = spare.pop() if spare and not target.exists() else target
            if result.path != target:
                check_output_file(target)
            staged = self._staged(result, columns or result.columns)
            moves.append((staged.name, target.relative_to(self.path).as_posix(), old.relative_to(self.path).as_posix()))
            result.path = target
        if moves or removed:
            commit(self.staging, self.path, moves, removed)
        self.changed, self._removed = {}, {}

    def _staged(self, result: Result, columns: Columns) -> Path:
        """Prepare the file of a result with its changes."""
        rows, path = result.rows(), self.staging / uuid4().hex
        digests = rows.digests[result.kept()]
        result.footer["optional_columns"] = columns.optional
        result.footer.pop("rows", None)
        if result.place:
            result.input.update(self.written_place(result.place))
        if result.mask is not None or result.columns != columns:
            self._rewrite(result, columns, path)
        elif result.path.parent == self.staging:
            path = result.path
        else:
            shutil.copyfile(result.path, path)
        result.footer["rows"] = {name: value for name, value in vars(rows).items() if name != "digests"}
        amend(path, result.footer, digests)
        result.columns, result.n_rows, result.mask, result.new_rows = columns, len(digests), None, None
        return path

    def _rewrite(self, result: Result, columns: Columns, copy: Path) -> None:
        kept, at = result.kept(), SCHEMA.names.index("source")
        with result.path.open("rb") as file, table_writer(copy, columns.schema, result.footer) as write:
            for batch in pq.ParquetFile(file).iter_batches(GROUP_ROWS):
                table, kept = pa.table(batch).filter(kept[: len(batch)]), kept[len(batch) :]
                table = table.set_column(at, "source", pa.repeat(result.input["source"], len(table)))
                write(converted(table, result.columns.optional, columns))

    def _number(self, new: Result) -> None:
        """Give a later delivery at one place the first free source and name, as in ``export.csv~2``."""
        taken = {*chain.from_iterable((one.input["source"], one.input["name"]) for one in self.results)}
        stems = {key: re.sub(r"~\d+$", "", new.input[key]) for key in ("source", "name")}
        number = next(n for n in count(2) if taken.isdisjoint(f"{stem}~{n}" for stem in stems.values()))
        new.input.update({key: f"{stem}~{number}" for key, stem in stems.items()})
        new.keep(new.kept())  # the column source is written again


def _outranks(old: Result, redone: Result) -> bool:
    """Tell whether ``old`` keeps the rows that it shares with an older file, which is only being predicted again."""
    is_no_worse = old.model_id == redone.model_id or old.input["digest"] != redone.input["digest"]
    return is_no_worse and old.input["stamp"][1] > redone.input["stamp"][1]
