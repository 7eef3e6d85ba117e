"""The results so far, as JSON Lines. The last line about a run is the one that counts."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from pipeline.errors import InputError

VERSION = 2
Record = dict[str, Any]


class Key(NamedTuple):
    """What names a run."""

    suite: str
    corpus: str
    program: str
    case: str = ""
    size: int = 0  # the rows, leaves or seeds, where they vary

    def __str__(self) -> str:
        return " · ".join(str(part) for part in self if part)


@dataclass(frozen=True)
class Results:
    """The records of one file, in the order in which their runs were first made."""

    path: Path
    records: dict[Key, Record]

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read the file, if it is there."""
        records = {}
        lines = path.read_text(encoding="utf-8", errors="replace").splitlines() if path.is_file() else []
        for number, line in enumerate(lines, 1):
            try:
                record = json.loads(line)
                if record["version"] != VERSION:
                    raise ValueError
                records[Key(*(record[field] for field in Key._fields))] = record
            except (ValueError, LookupError, TypeError):
                raise InputError(f"{path}, line {number}, is no result: remove it, or choose other --results") from None
        return cls(path, records)

    def add(self, key: Key, measured: Record) -> None:
        """Keep a record, and append it to the file at once."""
        self.records[key] = {"version": VERSION, **key._asdict(), **measured}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a", encoding="utf-8") as file:
            file.write(json.dumps(self.records[key]) + "\n")

    def lacks(self, key: Key, limit: float) -> bool:
        """Tell whether a run is still to be made: it never was, it failed, or it was stopped before this limit."""
        record = self.records.get(key)
        if record is None or record["status"] == "failed":
            return True
        return record["status"] == "stopped" and limit > record["seconds"] + 1

    def of(self, suite: str) -> dict[Key, Record]:
        """Return one suite's records."""
        return {key: record for key, record in self.records.items() if key.suite == suite}

    def without(self, program: str) -> Self:
        """Leave out one program's records."""
        return replace(self, records={key: each for key, each in self.records.items() if key.program != program})
