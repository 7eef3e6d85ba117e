"""Where in a folder of results each result lies.

A result has a *name*: a relative path that stands for its input, such as ``2025/a.csv``. A flat folder writes the name
as one file name, and a partitioned one as folders and a file.
"""

import re
from pathlib import PurePosixPath
from urllib.parse import unquote

from pipeline.reading.lakes import is_partition
from pipeline.runtime.atomic import shortened
from pipeline.stage5_predict.schema import kept_names

# A slash would escape `*.parquet`, pyarrow skips a leading `_` or `.`, DuckDB a backslash, and Spark fails on a colon.
_AWKWARD_IN_FOLDER = re.compile(r"^[_.]|[/\\:]")
# A `%` is escaped only where it could be taken for one of those escapes, so that no two names share a file.
_AWKWARD_IN_FILE = re.compile(_AWKWARD_IN_FOLDER.pattern + "|%(?=2E|5F|2F|5C|3A|25)")
# The last escaped character before the digest of a name that was cut, which may be half of one.
_LAST_ESCAPES = re.compile(r"(%[C-F]\w(%[89AB]\w)*)?(%\w?)?(?=~\w{16}$)", re.IGNORECASE)


def result_path(name: str, partitioned: bool) -> PurePosixPath:
    """Return the path of the result called ``name``, relative to the folder of results."""
    *folders, file = name.split("/") if partitioned else [name]
    return PurePosixPath(*map(_folder_name, folders), shortened(_escaped(_AWKWARD_IN_FILE, file), 240) + ".parquet")


def partition_keys(name: str) -> set[str]:
    """Return the keys of the ``key=value`` folders on the way to a result, as readers decode them."""
    folders = result_path(name, partitioned=True).parent.parts
    return {unquote(folder.partition("=")[0]).casefold() for folder in folders if is_partition(folder)}


def _folder_name(folder: str) -> str:
    """A ``%`` stays, as the escapes of Spark and DuckDB must. A key that is a fixed column's name would hide it."""
    if is_partition(folder):
        key, _, value = folder.partition("=")
        folder = f"{kept_names([key])[0]}={value}"
    folder = _escaped(_AWKWARD_IN_FOLDER, folder)
    cut = shortened(folder, 255)
    return folder if cut == folder else _LAST_ESCAPES.sub("", cut)


def _escaped(awkward: re.Pattern[str], name: str) -> str:
    return awkward.sub(lambda found: f"%{ord(found[0]):02X}", name)
