"""From what follows --corpus to a place on disk, and the settings kept there."""

import filecmp
import os
import tomllib
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.reading.encoding import detect_encoding, open_text
from pipeline.reading.files import user_path

_PACKAGE = Path(__file__).resolve().parents[1]
BUNDLED = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent / "corpora"
_SAMPLE = "chtc"
_NAMES = (_SAMPLE, "reuters")
_FILE_KEYS = ("taxonomy", "user_dict", "test", "corrections")


def locate(corpus: str | Path) -> Path:
    """Return the file, folder or glob that a corpus is: a path as it stands, or else a name that is looked up."""
    name = str(corpus)
    path = user_path(name)
    if name and (path.exists() or any(character in name for character in "*?[")):
        return path
    if path.name != name or not name:
        raise InputError(f"--corpus {name!r}: there is no such file or folder")
    own = os.environ.get("PIPELINE_CORPORA")
    if own and Path(own, name).exists():
        return Path(own, name)
    if own and name == _SAMPLE:
        raise InputError(
            f"$PIPELINE_CORPORA is {own}, which holds no {name}: put the data there, or unset it to use the sample"
        )
    if name in _NAMES:
        return BUNDLED / name
    raise InputError(
        f"--corpus {name!r} is no file or folder, nor a name in $PIPELINE_CORPORA ({own or 'not set'}), "
        f"nor one of {' and '.join(_NAMES)}"
    )


def is_sample(path: Path) -> bool:
    """Whether a file is the bundled sample, by whatever path or copy it was reached."""
    return any(filecmp.cmp(path, bundled, shallow=False) for bundled in (BUNDLED / _SAMPLE).glob("train*"))


def corpus_config(corpus: str | Path) -> dict[str, Any]:
    """Read a corpus's ``corpus.toml``: options' names, with underscores, and any files found beside it."""
    file = locate(corpus) / "corpus.toml"
    if not file.is_file():
        return {}
    try:
        with open_text(file, detect_encoding(file)) as text:
            config = {key.lstrip("-").replace("-", "_"): value for key, value in tomllib.loads(text.read()).items()}
    except tomllib.TOMLDecodeError as error:
        raise InputError(f'{file}: not valid TOML ({error}): write lines such as text-column = "title"') from None
    for key in config.keys() & _FILE_KEYS:
        config[key] = _beside(file, config[key])
    encoder = _beside(file, config.get("encoder"))
    if isinstance(encoder, str) and Path(encoder).is_dir():
        config["encoder"] = encoder  # any other value is the name of a published encoder
    return config


def _beside(file: Path, value: object) -> object:
    """Make a path, or each in a list, relative to a file's folder. Other types are refused later."""
    if isinstance(value, list):
        return [_beside(file, item) for item in value]
    return str(file.parent / user_path(value)) if isinstance(value, str) else value
