"""The results so far, as JSON Lines. The last line about a run is the one that counts."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from pipeline.errors import InputError

VERSION = 3
Record = dict[str, Any]  # a run's figures, or its "error"
Records = dict[str, dict[str, Record]]  # of one suite, by corpus and case


class Key(NamedTuple):
    """What names a run."""

    suite: str
    corpus: str
    case: str = "hierle"

    def __str__(self) -> str:
        return " · ".join(self)


@dataclass(frozen=True)
class Results:
    """The records of one file."""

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

    def lacks(self, key: Key) -> bool:
        """Tell whether a run is still to be made: it never was, or it failed."""
        return key not in self.records or "error" in self.records[key]

    def of(self, suite: str) -> Records:
        """Return one suite's records, in the order of the corpora's names."""
        found: Records = {}
        for key in sorted(key for key in self.records if key.suite == suite):
            found.setdefault(key.corpus, {})[key.case] = self.records[key]
        return found
