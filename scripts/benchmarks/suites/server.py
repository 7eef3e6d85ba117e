"""How quickly ``hierle serve`` answers on loopback, and whether it holds many clients across a model's replacement."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from http.client import HTTPConnection, HTTPException
from itertools import cycle
from pathlib import Path
from statistics import median

from benchmarks import markdown as md
from benchmarks.bench import HERE, Bench, Plan, RunError
from benchmarks.corpora import read_rows
from benchmarks.jobs import Job, Suite
from benchmarks.results import Key, Record, Records
from pipeline import Categoriser

N_CLIENTS = 16
SECONDS = 60
N_TIMED = 500


def jobs(plan: Plan) -> Iterator[Job]:
    """Serve a model of short texts."""
    return (Job(Key("serve", corpus.name), partial(_measure, corpus), alone=True) for corpus in plan.corpora("devices"))


def _measure(corpus: Path, bench: Bench) -> Record:
    rows, texts = read_rows(corpus / "train.parquet"), [row.text for row in read_rows(corpus / "test.parquet")]
    model, other, seconds = bench.fit(rows), Categoriser.load(bench.fit(rows[1:])), bench.plan.size(SECONDS - 4) + 4
    categoriser = Categoriser.load(model)
    record = {"python_ms": _median_ms(lambda text: categoriser.predict([text]), texts)}
    command = [sys.executable, "-m", "pipeline.run", "serve", "--model", str(model), "--port", "0"]
    environment = os.environ | {"PYTHONPATH": str(HERE.parents[1])}
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as server:
        try:
            port = _port(server.stderr or ())
            with closing(HTTPConnection("127.0.0.1", port)) as connection:
                record["median_ms"] = _median_ms(partial(_ask, connection), texts)
            with ThreadPoolExecutor(N_CLIENTS) as pool:
                clients = [pool.submit(_ask_until, port, texts, time.monotonic() + seconds) for _ in range(N_CLIENTS)]
                time.sleep(seconds / 2)
                other.save(model)
        finally:
            server.terminate()
    answers = [client.result() for client in clients]
    if any(ids[-1] != other.model_id_ for ids in answers):
        raise RunError("the server did not take up the new model")
    n_errors = sum(ids.count(None) for ids in answers)
    return record | {"rate": (sum(map(len, answers)) - n_errors) / seconds, "n_errors": n_errors}


def _port(lines: Iterable[str]) -> int:
    said = ""
    for said in lines:
        if "http://" in said:
            return int(said.rpartition(":")[2])
    raise RunError(f"the server did not start: {said}")


def _ask(connection: HTTPConnection, text: str) -> str:
    """Return the id of the model that answered."""
    connection.request("POST", "/predict", json.dumps({"texts": [text]}).encode())
    return json.loads(connection.getresponse().read())["model_id"]


def _ask_until(port: int, texts: list[str], end: float) -> list[str | None]:
    ids: list[str | None] = []
    with closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        for text in cycle(texts):
            try:
                ids.append(_ask(connection, text))
            except (OSError, KeyError, ValueError, HTTPException):
                ids.append(None)
                connection.close()
            if time.monotonic() > end:
                break
    return ids


def _median_ms(call: Callable[[str], object], texts: list[str]) -> float:
    times = []
    for text in texts[:N_TIMED]:
        start = time.perf_counter()
        call(text)
        times.append(time.perf_counter() - start)
    return 1000 * median(times)


def table(records: Records) -> str:
    """The one run."""
    columns = {
        "Median for one text": md.column("median_ms", written="{:.1f} ms".format),
        "`Categoriser.predict`": md.column("python_ms", written="{:.1f} ms".format),
        "Requests a second": md.column("rate", written="{:,.0f}".format),
        "Errors": md.column("n_errors", written=str),
    }
    return md.by_corpus("`serve`", records, columns)


SERVE = Suite("the server's latency, and its rate with 16 clients", 1.2, jobs, table)
