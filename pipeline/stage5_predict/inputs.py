"""The files that a prediction reads."""

from collections.abc import Sequence
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.exclusions import Exclusions, real_path
from pipeline.reading.files import InputFile, files_at, without_links
from pipeline.stage5_predict.footer import read_footer


class FileError(InputError):
    """A fault of one input file, which need not stop the others."""


def files_to_read(inputs: Sequence[str | Path], output: Path) -> list[InputFile]:
    """List each input file once, with a source that is relative to its own input.

    A listing leaves out this program's own files, but a shell may have named some. Predictions are therefore read only
    if they are the whole input and not this run's output: they may feed a second model.
    """
    exclusions = Exclusions([output])
    files = without_links([file for given in inputs for file in files_at(given, exclusions)])
    others = [file for file in files if file.path.suffix != ".parquet" or read_footer(file.path) is None]
    if others or any(real_path(file.path).is_relative_to(real_path(output)) for file in files):
        return others
    return files
