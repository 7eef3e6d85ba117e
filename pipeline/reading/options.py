"""What a user may say about the input."""

import codecs
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.tree.taxonomy import Taxonomy

# A real tab or control character is hard to type in a crontab.
_DELIMITER_NAMES = {"tab": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}
_ESCAPE = re.compile(r"\\(?:t|[0-1][0-7]{2}|x[0-7][0-9A-Fa-f]|u00[0-7][0-9A-Fa-f])")
_REMEMBERED = "text_columns label_columns id_column encoding delimiter path_separator label_separator"


@dataclass(frozen=True)
class ReadOptions:
    """The options that concern reading; whatever is left unset is detected."""

    text_columns: tuple[str, ...] = ()
    label_columns: tuple[str, ...] = ()
    id_column: str | None = None  # empty to number the rows
    encoding: str | None = None
    delimiter: str | None = None
    path_separator: str | None = None
    keep_columns: tuple[str, ...] = ()
    taxonomy: str | Path | Taxonomy | None = None
    trained_taxonomy: Taxonomy | None = None  # the model's: its paths follow their codes into ``taxonomy``
    multi_label: bool = False
    label_separator: str | None = None  # between the paths in one cell
    keep_types: bool = True  # kept columns of a typed input keep their types
    taxonomy_columns: tuple[tuple[str, str], ...] = ()  # (role, name) for columns of the taxonomy file
    within_column: str | None = None  # holds a category that the row is known to lie in
    recalled: frozenset[str] = frozenset()  # the fields that a model filled in, and not the user

    def __post_init__(self) -> None:
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
            delimiter = _ESCAPE.sub(lambda escape: escape[0].encode().decode("unicode_escape"), delimiter)
            if not delimiter or re.search(r'["\r\n\0\ud800-\udfff]', delimiter):
                raise InputError(
                    f"--delimiter takes what stands between the cells, such as ';', '||' or tab, not {self.delimiter!r}"
                )
            object.__setattr__(self, "delimiter", delimiter)
        if self.path_separator == "":
            raise InputError("--path-separator is empty: give what stands between a label's names, such as '/'")
        if self.label_separator == "":
            raise InputError("--label-separator is empty: give what stands between a row's labels, such as ';'")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, UnicodeError):
                raise InputError(f"--encoding {self.encoding!r} is unknown: try utf-8, gb18030 or big5") from None

    def named_columns(self) -> list[str]:
        """Every column that an option names."""
        named = (*self.text_columns, *self.label_columns, self.id_column, self.within_column, *self.keep_columns)
        return list(filter(None, named))

    def remembered(self) -> dict[str, Any]:
        """The options that are set and that a model stores, as JSON, by the names of their fields."""
        values = {name: getattr(self, name) for name in _REMEMBERED.split()}
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items() if value}

    def recalling(self, remembered: Mapping[str, Any]) -> "ReadOptions":
        """Fill in what is unset from what ``remembered`` returned in training. Other keys are ignored."""
        unset = [name for name in _REMEMBERED.split() if getattr(self, name) in (None, ()) and remembered.get(name)]
        values: dict[str, Any] = {
            name: tuple(remembered[name]) if name.endswith("columns") else remembered[name] for name in unset
        }
        return replace(self, **values, recalled=self.recalled.union(values))

    def given(self) -> "ReadOptions":
        """Undo ``recalling``: keep only what the user said."""
        unset = {name: getattr(ReadOptions, name) for name in self.recalled}
        return replace(self, **unset, recalled=frozenset())
