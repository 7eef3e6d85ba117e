import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from pipeline.errors import InputError, ModelError
from pipeline.model import format as model_format
from pipeline.model import store
from pipeline.model.provenance import Provenance
from pipeline.model.store import load_model, model_id, save_model
from pipeline.runtime.atomic import locked
from tests.shop import documents, names, trained

TEXTS = pa.array([*documents(30, seed=9)[0], ""])

# Each save runs in a forked process, so that one costly import serves them all.
SAVING = """
import os, resource, signal, sys
from pipeline.errors import PipelineError
from pipeline.model.store import load_model, save_model

model, _ = load_model(sys.argv[1])
for order in sys.stdin:
    fault, number, folder = order.split()
    left = int(number)
    if os.fork():
        print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
        continue

    def die_in_time(event, arguments):
        global left
        if event == step and str(arguments[1 if event == "os.rename" else 0]).endswith(ending):
            left -= 1
            if left < 0:
                os.kill(os.getpid(), signal.SIGKILL)

    if fault == "limit":
        resource.setrlimit(resource.RLIMIT_FSIZE, (left, left))
    else:
        step, ending = fault.split(":")
        sys.addaudithook(die_in_time)
    try:
        save_model(model, folder)
    except PipelineError as error:
        os._exit(28 if "make room" in str(error) and folder in str(error) else 2)
    os._exit(0)
"""


@pytest.fixture
def folder(tmp_path):
    save_model(trained(), tmp_path / "model")
    return tmp_path / "model"


@pytest.fixture(scope="module")
def save_with(tmp_path_factory):
    """Save the model of seed 1 in a real process that meets a fault, and return its exit code."""
    source = tmp_path_factory.mktemp("new") / "model"
    save_model(trained(seed=1), source)
    command = [sys.executable, "-c", SAVING, source]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def save(*order):
            print(*order, file=process.stdin, flush=True)
            return int(process.stdout.readline())

        yield save


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def assert_same_answers(model, expected):
    np.testing.assert_equal(vars(model.predict(TEXTS)), vars(expected.predict(TEXTS)))


def forge(folder, **change):
    """Edit the manifest as someone would who knows how its checksum is made."""
    manifest = json.loads((folder / "model.json").read_bytes())
    del manifest["checksum"]
    manifest.update(change)
    (folder / "model.json").write_text(json.dumps({**manifest, "checksum": store._json_digest(manifest)}))


@pytest.mark.parametrize("recipe", ["fast", "accurate", "paper"])
def test_a_moved_model_gives_the_same_answers(tmp_path, recipe):
    model = replace(trained(recipe), provenance=Provenance("茶", rows=np.arange(5, dtype=np.uint64)))
    identity = save_model(model, tmp_path / "here")
    moved = (tmp_path / "here").rename(tmp_path / "there")
    loaded, loaded_identity = load_model(moved)
    assert_same_answers(loaded, model)
    assert identity == loaded_identity == model_id(replace(loaded)) == model_id(model)
    assert (loaded.provenance.corpus, loaded.provenance.rows.tolist()) == ("茶", [0, 1, 2, 3, 4])
    assert not any(os.fsencode(tmp_path) in data for data in contents(moved).values())
    assert all(np.load(path, allow_pickle=False) is not None for path in moved.iterdir() if path.name != "model.json")


def test_the_id_follows_what_answers_and_not_the_origin():
    assert (
        model_id(trained())
        == model_id(replace(trained(), provenance=Provenance(scores={"accuracy": 1})))
        == model_id(trained.__wrapped__())
    )
    assert len({model_id(trained()), model_id(trained(seed=1)), model_id(trained("accurate"))}) == 3


def test_arrays_are_mapped_and_outlive_the_folder(folder):
    assert all(isinstance(array.base, np.memmap) for array in store._read(folder, in_memory=False)[1].values())
    loaded, _ = load_model(folder)
    save_model(trained(seed=1), folder)
    shutil.rmtree(folder)
    assert_same_answers(loaded, trained())


def test_a_load_overtaken_by_a_save_takes_the_new_model_whole(folder, monkeypatch):
    read = store._manifest_bytes

    def overtaken(where):
        monkeypatch.undo()
        old = read(where)
        save_model(trained(seed=1), where)
        return old

    monkeypatch.setattr(store, "_manifest_bytes", overtaken)
    loaded, identity = load_model(folder)
    assert identity == model_id(loaded) == model_id(trained(seed=1))


@pytest.mark.parametrize(
    ("step", "earlier", "before", "after"),
    [
        ("os.rename:.npy", 0, "old", "old"),
        ("os.rename:.npy", 5, "old", "old"),
        ("os.rename:model.json", 0, "old", "old"),
        ("os.remove:.npy", 0, "old", "new"),
        ("os.remove:.npy", 3, "old", "new"),
        ("os.rename:.npy", 5, None, None),
        ("os.rename:/model", 0, None, None),
        ("os.remove:.hierle-lock", 0, None, "new"),
    ],
)
def test_a_kill_at_any_step_leaves_one_whole_model(tmp_path, save_with, step, earlier, before, after):
    folder, identities = tmp_path / "model", {"old": model_id(trained()), "new": model_id(trained(seed=1))}
    if before:
        save_model(trained(), folder)
    assert save_with(step, earlier, folder) == -signal.SIGKILL
    assert (model_id(load_model(folder)[0]) if folder.exists() else None) == identities.get(after)
    save_model(trained(), folder)
    assert names(tmp_path) == ["model"] and len(names(folder)) == 1 + len(model_format.write(trained())[1])


def test_no_room_keeps_the_old_model_and_nothing_of_the_new(folder, save_with):
    before = contents(folder)
    for limit in (0, 200, max(map(len, before.values())) // 2):
        assert save_with("limit", limit, folder) == save_with("limit", limit, folder.with_name("other")) == 28
        assert contents(folder) == before and names(folder.parent) == ["model"]


def test_a_save_is_turned_away_while_another_run_holds_the_folder(folder, save_with):
    with locked(folder):
        assert save_with("limit", 2**40, folder) == 2
    assert save_with("limit", 2**40, folder) == 0


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at:][1:]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data + b"\0",
        lambda data: flipped(data, -2),
        lambda data: flipped(data, 70 if data[0] == ord("{") else 22),
        lambda data: bytes(len(data)),
    ],
    ids=["emptied", "cut", "grown", "last bits", "first bits", "zeroed"],
)
def test_damage_to_any_file_is_named_and_a_new_save_mends_it(folder, damage):
    before = contents(folder)
    for name, data in before.items():
        (folder / name).write_bytes(damage(data))
        with pytest.raises(ModelError, match=f"is damaged, as {name}"):
            load_model(folder)
        (folder / name).write_bytes(data)
    for name, data in before.items():
        (folder / name).write_bytes(damage(data))
    save_model(trained(), folder)
    assert contents(folder) == before


def test_what_is_missing_is_named(folder):
    array = next(folder.glob("*.npy"))
    array.unlink()
    with pytest.raises(ModelError, match=f"{array.name} is missing"):
        load_model(folder)
    with pytest.raises(ModelError, match=r"has no model\.json"):
        load_model(folder.parent)
    with pytest.raises(ModelError, match="no such folder"):
        load_model(folder / "absent")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "format version 4.*upgrade"),
        ({"format": "other"}, "not a model"),
        ({"arrays": {"a": "../a.xxh3-0123456789abcdef.npy"}}, "does not name"),
        ({"arrays": {}}, "usable model"),
        ({"model": []}, "usable model"),
    ],
)
def test_a_manifest_from_elsewhere_is_a_clear_error(folder, change, message):
    forge(folder, **change)
    with pytest.raises(ModelError, match=message):
        load_model(folder)


@pytest.mark.parametrize(
    "write", [lambda file, value: np.save(file, np.array([value])), lambda f, v: pickle.dump(v, f)]
)
def test_a_pickle_in_place_of_an_array_is_never_run(folder, write):
    class Marking:
        def __reduce__(self):
            return os.mkdir, (str(folder / "ran"),)

    with next(folder.glob("*.npy")).open("wb") as file:
        write(file, Marking())
    with pytest.raises(ModelError, match="not an array of numbers"):
        load_model(folder)
    assert not (folder / "ran").exists()


def test_positions_out_of_range_never_reach_a_kernel_even_with_good_checksums(tmp_path):
    arrays = model_format.write(trained("accurate"))[1]
    positions = [
        name
        for name, array in arrays.items()
        if name.startswith(("weights.", "centroids.", "neighbours."))
        and array.dtype.kind in "iu"
        and array.itemsize >= 4
    ]
    save_model(trained("accurate"), tmp_path)
    honest = (tmp_path / "model.json").read_bytes()
    assert positions
    for name in positions:
        wild = np.full_like(arrays[name], 2**30)
        file = store._file_name(name, wild)
        np.save(tmp_path / file, wild)
        (tmp_path / "model.json").write_bytes(honest)
        forge(tmp_path, arrays={**json.loads(honest)["arrays"], name: file})
        with pytest.raises(ModelError, match="usable model"):
            load_model(tmp_path)


@pytest.mark.parametrize("name", ["thesis.tex", "model.json", "weights.npy"])
def test_someone_elses_folder_or_file_is_never_replaced(tmp_path, name):
    (tmp_path / name).write_text("{}")
    for target in (tmp_path, tmp_path / name):
        with pytest.raises(InputError, match="choose another path"):
            save_model(trained(), target)
    assert contents(tmp_path) == {name: b"{}"}


def test_an_empty_folder_is_used_and_notes_beside_a_model_are_kept(tmp_path):
    save_model(trained(), tmp_path)
    (tmp_path / "mine.npy").write_text("kept")
    identity = save_model(trained(seed=1), tmp_path)
    assert load_model(tmp_path)[1] == identity and (tmp_path / "mine.npy").read_text() == "kept"


def test_a_samples_model_does_not_replace_a_real_one(folder):
    sample = replace(trained(seed=1), provenance=Provenance(sample=True))
    with pytest.raises(InputError, match="real data"):
        save_model(sample, folder)
    for model in (sample, sample, trained()):
        save_model(model, folder.with_name("trial"))
    assert load_model(folder)[1] == load_model(folder.with_name("trial"))[1] == model_id(trained())
