import json
import shutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from unittest.mock import MagicMock

import pyarrow.parquet as pq
import pytest

from pipeline.model.store import load_model, save_model
from pipeline.run import main

httpx = pytest.importorskip("httpx")
uvicorn = pytest.importorskip("uvicorn")
TestClient = pytest.importorskip("fastapi.testclient").TestClient

from pipeline.serve import (  # noqa: E402
    MAX_BYTES,
    MAX_TEXTS,
    Served,
    create_app,
)

SHOP = Path(__file__).parents[2] / "docs" / "shop"
SECRET = "13800138000"


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    fit = ["fit", "--corpus", str(SHOP / "labelled.csv"), "--taxonomy", str(SHOP / "categories.csv"), "--quiet"]
    assert main([*fit, "--model", str(folder / "a")]) == 0
    assert main([*fit, "--model", str(folder / "b"), "--recipe", "fast", "--multi-label"]) == 0
    return folder


@pytest.fixture
def folder(models, tmp_path):
    return shutil.copytree(models / "a", tmp_path / "model")


@pytest.fixture(scope="module")
def client(models):
    with TestClient(create_app(Served(models / "a"), 1)) as client:
        yield client


@pytest.mark.parametrize("name", ["a", "b"])
def test_the_answers_are_those_of_predict(models, tmp_path, name):
    texts = ["salted almonds", "", "red kite 😀", "qqq", "desk lamp and tea"]
    within = [None, "Toys", "1", "", "Home > Lamps"]
    rows = (json.dumps({"text": text, "known": known}) for text, known in zip(texts, within, strict=True))
    (tmp_path / "new.jsonl").write_text("\n".join(rows))
    places = ["--model", models / name, "--input", tmp_path / "new.jsonl", "--output", tmp_path / "out.parquet"]
    options = "--within-column known --top-k 2 --min-confidence 0.7 --reject-rate 0.05 --id-column="
    assert main(["predict", *map(str, places), *options.split()]) == 0
    query = {"texts": texts, "within": within, "top_k": 2, "min_confidence": 0.7, "reject_rate": 0.05}
    answer = TestClient(create_app(Served(models / name), 1)).post("/predict", json=query).json()
    written = pq.read_table(tmp_path / "out.parquet").to_pylist()
    assert answer == {
        "model_id": written[0]["model_id"],
        "predictions": [row | {"source": "request"} for row in written],
    }


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b'{"texts": ["SECRET"', 400, "Invalid JSON"),
        (b"", 400, "Invalid JSON"),
        (b'{"texts": ["SECRET \xff"]}', 400, "Invalid JSON"),
        (b'{"texts": ["SECRET \\ud83d"]}', 400, "Invalid JSON"),
        (b"[" * 100_000, 400, "Invalid JSON"),
        (b'["SECRET"]', 422, "the body: "),
        (b'{"texts": "SECRET"}', 422, "texts: "),
        (b'{"texts": ["SECRET", null]}', 422, "texts[1]: "),
        (b'{"texts": [NaN]}', 422, "texts[0]: "),
        (b'{"texts": ["SECRET"], "min_confidence": NaN}', 422, "min_confidence: "),
        (b'{"texts": ["SECRET"], "reject_rate": 1}', 422, "reject_rate: "),
        (b'{"texts": ["SECRET"], "top_k": true}', 422, "top_k: "),
        (b'{"texts": ["SECRET"], "top_k": 101}', 422, "top_k: "),
        (b'{"texts": ["SECRET"], "topk": 1}', 422, "topk: "),
        (b'{"texts": ["SECRET"], "within": []}', 422, "for each text"),
        (b'{"texts": ["a", "SECRET"], "within": [null, "Toyz"]}', 422, "row 2: the value 'Toyz'"),
        (json.dumps({"texts": ["SECRET"] * (MAX_TEXTS + 1)}).encode(), 413, "at most 1000"),
        (b" " * (MAX_BYTES + 1), 413, "5,000,000 bytes"),
    ],
    ids=count(),
)
def test_a_bad_request_is_refused_without_its_texts(client, caplog, body, status, cause):
    response = client.post("/predict", content=body.replace(b"SECRET", SECRET.encode()))
    assert response.status_code == status and cause in response.json()["detail"]
    assert SECRET not in response.text + caplog.text


def test_the_limits_hold_at_their_edges_and_without_a_stated_length(client):
    assert client.post("/predict", content=iter([b" " * MAX_BYTES, b" "])).status_code == 413
    for n in (0, MAX_TEXTS):
        assert len(client.post("/predict", json={"texts": ["tea"] * n}).json()["predictions"]) == n


def test_a_fault_of_the_program_does_not_log_the_text(client, caplog, monkeypatch):
    monkeypatch.setattr("pipeline.serve.predicted", lambda _, texts, *rest: int(f"call {texts[0]}"))
    response = client.post("/predict", json={"texts": [SECRET]})
    assert response.status_code == 500 and "ValueError" in caplog.text and SECRET not in response.text + caplog.text


def test_the_tree_and_the_description(client):
    nuts = {"path": ["Food", "Nuts"], "label": "Food > Nuts", "code": "12", "other_parents": [], "learnt": True}
    assert nuts in client.get("/categories").json()["categories"]
    described = client.get("/openapi.json").json()["paths"]
    assert set(described) == {"/predict", "/health", "/categories"} and "min_confidence" in str(described["/predict"])
    assert client.get("/docs").status_code == client.get("/redoc").status_code == 404


def test_a_damaged_model_leaves_the_old_one_serving_until_it_is_whole(models, folder, caplog):
    served = Served(folder)
    client = TestClient(create_app(served, 1))
    before = client.post("/predict", json={"texts": ["green tea"]}).json()
    for file in folder.glob("*.npy"):
        file.write_bytes(b"")
    shutil.copy(models / "b" / "model.json", folder)
    served.refresh()
    assert "damaged" in caplog.text and client.post("/predict", json={"texts": ["green tea"]}).json() == before
    for file in (models / "b").glob("*.npy"):
        shutil.copy(file, folder)
    served.refresh()
    assert client.get("/health").json()["model_id"] == load_model(models / "b")[1] != before["model_id"]


def test_sixteen_clients_cross_a_replacement_and_the_server_stops_cleanly(models, folder):
    command = [sys.executable, "-c", "import sys, pipeline.run; sys.exit(pipeline.run.main())", "serve", "--port", "0"]
    new_model, new_id = load_model(models / "b")
    under_way = threading.Barrier(17, timeout=100)

    def ask(url):
        with httpx.Client(trust_env=False, timeout=100) as client:
            ids = []
            while new_id not in ids and len(ids) < 10_000:
                ids.append(client.post(url, json={"texts": [f"tea {SECRET}"]}).raise_for_status().json()["model_id"])
                if len(ids) == 1:
                    under_way.wait()
            return len(set(ids))

    with subprocess.Popen([*command, "--model", folder], stderr=subprocess.PIPE, text=True) as server:
        try:
            url = next(line for line in server.stderr if "serving" in line).split()[-1]
            assert url.startswith("http://127.0.0.1:")
            with ThreadPoolExecutor(16) as pool:
                n_models = pool.map(ask, [f"{url}/predict?q={SECRET}"] * 16)
                under_way.wait()
                save_model(new_model, folder)
                assert list(n_models) == [2] * 16
        finally:
            server.send_signal(signal.SIGTERM)
        assert server.stderr.read() == f"hierle: now serving the model {new_id}\n" and server.wait() == 0


@pytest.mark.parametrize(("host", "is_warned"), [("0.0.0.0", True), ("::1", False)])
def test_another_address_is_warned_of_even_when_quiet(folder, monkeypatch, capsys, host, is_warned):
    listener = MagicMock(**{"__enter__.return_value.getsockname.return_value": (host, 8000)})
    monkeypatch.setattr("socket.create_server", lambda *_, **__: listener)
    monkeypatch.setattr(uvicorn.Server, "run", lambda *_: None)
    assert main(["serve", "--model", str(folder), "--host", host, "--quiet"]) == 0
    assert ("no authentication" in capsys.readouterr().err) == is_warned


def test_serve_without_its_extra(folder, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert main(["serve", "--model", str(folder)]) == 2 and "hierle[serve]" in capsys.readouterr().err
