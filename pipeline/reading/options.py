"""What a user may say about the input."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

from pipeline.errors import InputError
from pipeline.tree.taxonomy import Taxonomy

# A real tab or control character is hard to type in a crontab.
_DELIMITER_NAMES = {"tab": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}
_ESCAPE = re.compile(r"\\(?:t|[0-1][0-7]{2}|x[0-7][0-9A-Fa-f]|u00[0-7][0-9A-Fa-f])")


@dataclass(frozen=True)
class ReadOptions:
    """The options that concern reading; whatever is left unset is detected."""

    text_columns: tuple[str, ...] = ()
    label_columns: tuple[str, ...] = ()
    id_column: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    path_separator: str | None = None
    keep_columns: tuple[str, ...] = ()
    taxonomy: str | Path | Taxonomy | None = None
    trained_text_columns: tuple[str, ...] = ()  # the model's: a file that has them all needs no --text-column
    trained_taxonomy: Taxonomy | None = None  # the model's: its paths follow their codes into ``taxonomy``
    multi_label: bool = False
    label_separator: str | None = None  # between the paths in one cell
    keep_types: bool = False  # kept columns keep their Parquet types
    taxonomy_columns: tuple[tuple[str, str], ...] = ()  # (role, name) for columns of the taxonomy file
    within_column: str | None = None  # holds a category that the row is known to lie in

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
