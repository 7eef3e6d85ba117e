"""Where in a folder of results each result lies.

A result has a *name*: a relative path that stands for its input, such as ``2025/a.csv``. A flat folder writes the name
as one file name, and a partitioned one as folders and a file.
"""

import re
from pathlib import PurePath, PurePosixPath

from pipeline.reading.partitions import is_partition
from pipeline.runtime.atomic import shortened
from pipeline.stage5_predict.schema import kept_names

MAX_NAME_BYTES = 240
# A slash would escape `*.parquet`, pyarrow skips a leading `_` or `.`, DuckDB a backslash, and Spark fails on a colon.
_AWKWARD_IN_FOLDER = re.compile(r"^[_.]|[/\\:]")
# A `%` is escaped only where it could be taken for one of those escapes, so that no two names share a file.
_AWKWARD_IN_FILE = re.compile(_AWKWARD_IN_FOLDER.pattern + "|%(?=2E|5F|2F|5C|3A|25)")


def result_path(name: str, partitioned: bool) -> PurePosixPath:
    """Return the path of the result called ``name``, relative to the folder of results."""
    *folders, file = name.split("/") if partitioned else [name]
    return PurePosixPath(*map(_folder_name, folders), _escaped(_AWKWARD_IN_FILE, file) + ".parquet")


def partitions(path: PurePath) -> dict[str, str]:
    """Return the keys and values of the ``key=value`` folders on the way to a file."""
    pairs = (folder.partition("=") for folder in path.parent.parts if is_partition(folder))
    return {key.casefold(): value for key, _, value in pairs}


def _folder_name(folder: str) -> str:
    """A ``%`` stays, as Spark's own escapes must. A key that is a fixed column's name would hide that column."""
    if is_partition(folder):
        key, _, value = folder.partition("=")
        folder = f"{kept_names([key])[0]}={value}"
    return _escaped(_AWKWARD_IN_FOLDER, folder)


def _escaped(awkward: re.Pattern[str], name: str) -> str:
    return shortened(awkward.sub(lambda found: f"%{ord(found[0]):02X}", name), MAX_NAME_BYTES)
