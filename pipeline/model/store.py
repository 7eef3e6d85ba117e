"""A model as a folder: ``model.json``, and the ``.npy`` arrays that it names.

An array's file is named by a digest of its contents, so a new model's arrays can lie beside the old one's. Replacing
``model.json`` then switches from one whole model to the other in a single step, on any file system.
"""

import json
import re
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from pipeline.errors import InputError, ModelError
from pipeline.model.chain import Model
from pipeline.model.format import read, write
from pipeline.model.provenance import Provenance
from pipeline.model.upgrade import upgrade
from pipeline.runtime.atomic import locked, refuse_foreign, whole_file, whole_folder, write_text
from pipeline.runtime.digest import file_stamp

FORMAT = "hierle-model"
VERSION = 3
MANIFEST = "model.json"
_ROWS = "origin.rows"
_ARRAY_FILE = re.compile(r"[\w.-]+\.xxh3-[0-9a-f]{16}\.npy", re.ASCII)


def model_id(model: Model) -> str:
    """Return a digest of all that the model answers with: everything but its provenance and its info."""
    return model.stored_id or _described(model)[0]


def check_model_target(folder: Path, sample: bool = False) -> None:
    """Raise InputError if saving would replace something else than a model, or a real model with a sample's."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and a model is a folder: choose another path")
    refuse_foreign(folder, is_model, "a model")
    with suppress(ModelError):
        if sample and not _parse(folder, _manifest_bytes(folder))["origin"].get("sample"):
            raise InputError(f"{folder} holds a model of real data, which a sample's does not replace: save elsewhere")


def is_model(folder: Path) -> bool:
    """Tell whether ``folder`` holds a model of this program's, even a damaged one."""
    with suppress(OSError):
        if any(_ARRAY_FILE.fullmatch(path.name) for path in folder.iterdir()):
            return True
    with suppress(ModelError):
        return f'"{FORMAT}"'.encode() in _manifest_bytes(folder)[:100]
    return False


def save_model(model: Model, folder: Path | str) -> str:
    """Publish ``model`` in ``folder``, whole or not at all, and return its id."""
    folder, origin = Path(folder), model.provenance
    identity, described, arrays = _described(model)
    files = described["arrays"]
    if len(origin.rows):  # they join the arrays only now, so that they are no part of the id
        arrays[_ROWS], files[_ROWS] = origin.rows, _file_name(_ROWS, origin.rows)
    manifest = {"format": FORMAT, "version": VERSION, "model_id": identity, "origin": origin.to_json(), **described}
    manifest["checksum"] = _json_digest(manifest)
    with locked(folder):
        check_model_target(folder, origin.sample)
        with nullcontext(folder) if folder.exists() else whole_folder(folder) as place:
            _remove_unused(place)
            try:
                for name, array in arrays.items():
                    try:  # an intact file may be mapped, and Windows cannot replace that
                        _map_array(place, name, files[name])
                    except ModelError:
                        _write_array(place / files[name], array)
                write_text(place / MANIFEST, json.dumps(manifest, ensure_ascii=False, indent=1) + "\n")
            finally:
                _remove_unused(place)
    return identity


def load_model(folder: Path | str, *, in_memory: bool = False) -> tuple[Model, str]:
    """Return the model in ``folder``, checked and memory-mapped, and its id. It outlives the folder's replacement.

    ``in_memory`` copies the arrays, so that it also outlives their files being overwritten.
    """
    folder = Path(folder)
    manifest, arrays = _read(folder, in_memory)
    try:
        provenance = Provenance.from_json(manifest["origin"], arrays.pop(_ROWS, None))
        model = replace(read(*upgrade(manifest["version"], manifest["model"], arrays)), provenance=provenance)
        object.__setattr__(model, "stored_id", manifest["model_id"])
        return model, manifest["model_id"]
    except ModelError:
        raise
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise _damaged(folder, MANIFEST, f"does not describe a usable model ({error!r})") from error


def _read(folder: Path, in_memory: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    while True:
        stamp = file_stamp(folder / MANIFEST)
        manifest = _parse(folder, _manifest_bytes(folder))
        try:
            files = manifest["arrays"].items()
            return manifest, {name: _map_array(folder, name, file, in_memory) for name, file in files}
        except ModelError:
            if file_stamp(folder / MANIFEST) == stamp:  # or else a new model came, and took these arrays away
                raise


def _manifest_bytes(folder: Path) -> bytes:
    path = folder / MANIFEST
    try:
        if path.is_file():
            return path.read_bytes()
    except OSError as error:
        raise ModelError(f"cannot read {path} ({error.strerror}): allow reading it") from error
    cause = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
    raise ModelError(f"{folder} is not a model, as {cause}: give the folder that fit wrote")


def _parse(folder: Path, raw: bytes) -> dict[str, Any]:
    try:
        manifest = json.loads(raw)
    except (ValueError, RecursionError):
        raise _damaged(folder, MANIFEST, "is not valid JSON") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ModelError(f"{folder} is not a model, as its {MANIFEST} is not hierle's: give the folder that fit wrote")
    if manifest.get("version") not in range(1, VERSION + 1):
        raise ModelError(
            f"the model {folder} has the format version {manifest.get('version')!r}, and this program reads up to "
            f"version {VERSION}: upgrade hierle, or fit the model again"
        )
    if manifest.pop("checksum", None) != _json_digest(manifest):
        raise _damaged(folder, MANIFEST, "does not match its checksum")
    files = manifest.get("arrays")
    plain = isinstance(files, dict) and all(isinstance(f, str) and _ARRAY_FILE.fullmatch(f) for f in files.values())
    if not plain or not isinstance(manifest.get("model_id"), str) or not isinstance(manifest.get("origin"), dict):
        raise _damaged(folder, MANIFEST, "does not name the model and its arrays")
    return manifest


def _map_array(folder: Path, name: str, file: str, in_memory: bool = False) -> np.ndarray:
    path = folder / file
    if not path.is_file():
        raise _damaged(folder, file, "is missing")
    try:
        # This refuses arrays of objects, so nothing is unpickled. Copy-on-write, since numba would compile every
        # kernel a second time for read-only arrays.
        mapped = np.lib.format.open_memmap(path, mode="c")
        size = path.stat().st_size
    except OSError as error:
        raise ModelError(f"cannot read {path} ({error.strerror}): allow reading it") from error
    except Exception as error:  # NumPy's parser of the header fails in many ways
        raise _damaged(folder, file, "is cut short, or is not an array of numbers") from error
    array = np.array(mapped) if in_memory else np.asarray(mapped)
    if size != mapped.offset + array.nbytes or not array.flags.c_contiguous or _file_name(name, array) != file:
        raise _damaged(folder, file, "does not match its checksum")
    return array


def _write_array(path: Path, array: np.ndarray) -> None:
    # Not np.save, which hides the cause of a failed write.
    array = np.asarray(array, order="C")
    with whole_file(path) as file:
        np.lib.format.write_array_header_1_0(file, np.lib.format.header_data_from_array_1_0(array))
        file.write(_bytes_of(array))


def _remove_unused(folder: Path) -> None:
    """Remove the arrays that the manifest does not name: an earlier model's, or an unfinished one's."""
    with suppress(ModelError, OSError):
        used = set(_parse(folder, _manifest_bytes(folder))["arrays"].values()) if (folder / MANIFEST).exists() else ()
        for path in folder.iterdir():
            if _ARRAY_FILE.fullmatch(path.name) and path.name not in used:
                path.unlink()


def _described(model: Model) -> tuple[str, dict[str, Any], dict[str, np.ndarray]]:
    """Return the id, the part of the manifest that decides the answers, and the arrays."""
    described, arrays = write(model)
    files = {name: _file_name(name, array) for name, array in arrays.items()}
    identity = _json_digest({"arrays": files, "model": {**described, "info": None}})
    return identity, {"arrays": files, "model": described}, arrays


def _file_name(name: str, array: np.ndarray) -> str:
    digest = xxhash.xxh3_64(f"{array.dtype.str}{array.shape}".encode())
    digest.update(_bytes_of(array))
    return f"{re.sub(r'[^A-Za-z0-9_.-]', '-', name)}.xxh3-{digest.hexdigest()}.npy"


def _bytes_of(array: np.ndarray) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data  # NumPy refuses this view of Python objects


def _json_digest(value: Any) -> str:
    as_read = json.loads(json.dumps(value))  # keys become strings before they are sorted
    return xxhash.xxh3_64_hexdigest(json.dumps(as_read, sort_keys=True, separators=(",", ":")).encode())


def _damaged(folder: Path, file: str, fault: str) -> ModelError:
    return ModelError(f"the model {folder} is damaged, as {file} {fault}: restore the folder, or fit the model again")
