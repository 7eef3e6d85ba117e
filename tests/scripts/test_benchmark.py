import json
import sqlite3
import sys
from dataclasses import replace
from pathlib import Path
from random import Random

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.metrics import f1_score, ndcg_score

sys.path.append(str(Path(__file__).parents[2] / "scripts"))

import benchmark
import build_laws
from benchmarks import corpora, page, scoring
from benchmarks.bench import Bench, Plan, RunError
from benchmarks.corpora import Row
from benchmarks.results import Key, Results
from benchmarks.suites import SUITES, labels, production

ROOT = Path(__file__).parents[2]
SITTING = {"machine": "m", "date": "d"}
ROWS = [Row(str(n), f"text{n} of c{n % 20}", (f"c{n % 20:02}",)) for n in range(400)]


def run(seconds, **scores):
    return {"seconds": seconds, "cpu_seconds": seconds, "peak_mb": 100, "n_labels": 9, **SITTING, **scores}


@pytest.fixture
def bench(tmp_path):
    return Bench(Plan(tmp_path), tmp_path)


@pytest.fixture
def results(tmp_path):
    return Results.read(tmp_path / "results.jsonl")


def python(code):
    return [sys.executable, "-S", "-c", code]


def test_peak_memory_is_the_programs_own(bench):
    ballast = b"x" * 300_000_000
    small, large = (bench.execute(*python(f"b'x' * int({size})"))["peak_mb"] for size in (1, 100_000_000))
    assert small < 50 < 100 < large < 150 < len(ballast) / 1e6


def test_a_run_that_fails_or_passes_its_limit_gives_no_figures(bench):
    with pytest.raises(RunError, match="stopped"):
        replace(bench, plan=replace(bench.plan, limit=0.1)).execute(*python("import time; time.sleep(600)"))
    with pytest.raises(RunError, match="No module named 'absent'"):
        bench.execute(*python("import absent"))


@pytest.mark.parametrize(
    ("runs", "counted"),
    [([(3, ""), (2, "")], 2), ([(90, ""), (2, "")], 90), ([(30, "[cache] data saved"), (9, "")], 9)],
)
def test_a_run_is_repeated_if_it_is_short_or_compiled(bench, monkeypatch, runs, counted):
    coming = iter(runs)

    def execute(*_, **__):
        seconds, said = next(coming)
        (bench.folder / "stdout").write_text(said)
        return run(seconds)

    monkeypatch.setattr(Bench, "execute", execute)
    assert bench.time("fit")["seconds"] == counted


def test_both_pages_get_their_figures_from_the_same_results(results, tmp_path):
    results.add(Key("corpora", "onet"), run(4, accuracy=0.8, calibration_error=0.021, start_seconds=2))
    results.add(Key("corpora", "onet", "pecos"), run(2, accuracy=0.815, start_seconds=1.5))
    results.add(Key("corpora", "clinc"), run(2, accuracy=0.9, calibration_error=0.01, start_seconds=1))
    results.add(Key("corpora", "clinc", "pecos"), run(17, accuracy=0.8, start_seconds=1))
    written = []
    for source in (ROOT / "docs" / "benchmarks.md", ROOT / "README.md"):
        before, target = source.read_text(encoding="utf-8"), tmp_path / source.name
        target.write_text(before, encoding="utf-8")
        page.update(target, results)
        written.append(after := target.read_text(encoding="utf-8"))
        assert page.MARKED.sub("", after) == page.MARKED.sub("", before)
        pairs = zip(page.MARKED.finditer(before), page.MARKED.finditer(after), strict=True)
        assert {old["name"] for old, new in pairs if old[0] != new[0]} <= {
            "corpora",
            "losses",
            "conditions",
            "headline",
        }
    assert {marked["name"] for marked in page.MARKED.finditer("".join(written))} == page.sections(results).keys()
    assert "| onet | .800/.815 | .021 |  | 4.0 | 0.50× | 0.25× |" in written[0]
    assert "the geometric mean is 2.0× over 2 corpora" in written[0]
    assert "- PECOS scores higher on `onet`." in written[0] and "result is higher on `clinc`." in written[0]
    assert "`onet` | 9 | .800 in 4.0 s | .815 in 2.0 s |" in written[1]


def test_every_table_says_when_its_runs_failed(results, tmp_path):
    for name in ("clinc", "cve", "devices", "laws"):
        corpora.write_corpus(tmp_path / name, ROWS, ROWS)
    for name, suite in SUITES.items():
        for job in suite.jobs(Plan(tmp_path)):
            results.add(job.key, {"error": "lost", **SITTING})
            assert results.lacks(job.key)
        assert "failed" in suite.tables(results.of(name)), name


def test_scoring_several_labels_and_refusing_other_rows(tmp_path):
    ids, a, b = ["1", "2"], ["a"], ["b"]
    truth, answers = tmp_path / "test.parquet", tmp_path / "answers.parquet"
    pq.write_table(pa.table({"id": ids, "paths": [[a, ["b "]], [a]]}), truth)
    ranked = [[(a, 0.95), (b, 0.75)], [(b, 0.35), (a, 0.2)]]
    columns = {
        "status": ["ok", "ok"],
        "alternatives": [[{"path": path, "confidence": sure} for path, sure in row] for row in ranked],
        "paths": [[a, b], [b]],
        "path_confidence": [[0.95, 0.75], [0.35]],
    }
    pq.write_table(pa.table({"id": ids, **columns}), answers)
    assert scoring.score(truth, answers) == pytest.approx(
        {
            "accuracy": 1 / 2,
            "ndcg": ndcg_score([[1, 1], [1, 0]], [[0.95, 0.75], [0.2, 0.35]], k=5),
            "micro_f1": 2 / 3,
            "calibration_error": (0.05 + 0.35) / 2,
            "given_calibration_error": (0.05 + 0.25 + 0.35) / 3,
        }
    )
    pq.write_table(pa.table({"id": ids[::-1], **columns}), answers)
    with pytest.raises(ValueError, match="in order"):
        scoring.score(truth, answers)


@pytest.mark.parametrize("seed", range(3))
def test_a_peer_gets_the_best_of_all_cuts(seed):
    rng = np.random.default_rng(seed)
    scores = -np.sort(-rng.random((40, 6)).round(1))
    truth = rng.random(scores.shape) < scores**2
    best = max(f1_score(truth, (scores > cut) | (np.arange(6) == 0), average="micro") for cut in {-1, *scores.flat})
    found = scoring.best_micro_f1([set(np.flatnonzero(row)) for row in truth], [list(enumerate(row)) for row in scores])
    assert found == pytest.approx(best)


def test_the_trials_cut_their_rows_as_described(tmp_path):
    train, inside, outside = production.scope_split(corpora.write_corpus(tmp_path / "shop", ROWS, ROWS))
    assert {row.path for row in outside} == {("c03",), ("c10",), ("c17",)}
    assert len(train) == len(inside) == 340
    changed, wrong = labels.with_wrong_labels(ROWS)
    assert {new.id for old, new in zip(ROWS, changed, strict=True) if old != new} == wrong
    assert len(wrong) == 20
    few, rest = labels.few_and_the_rest(ROWS)
    assert set(few) == set(ROWS[:100]) and set(rest) == set(corpora.unlabelled(ROWS[100:]))
    spliced = corpora.read_rows(corpora.write_spliced(tmp_path / "more.parquet", ROWS[:3], 500))
    assert len({row.text for row in spliced}) == 500


def test_the_command_records_each_run_and_repeats_only_the_failed_one(tmp_path, capsys):
    rows = Random(0).sample(ROWS, len(ROWS))
    corpora.write_corpus(tmp_path / "laws", rows[:300], rows[300:])
    results = tmp_path / "results.jsonl"
    arguments = [str(tmp_path), "--suites", "corpora", "--pecos", str(tmp_path / "absent"), "--results", str(results)]
    assert benchmark.main(arguments) == 1
    records = {record["case"]: record for record in map(json.loads, results.read_text().splitlines())}
    assert records["hierle"]["accuracy"] > 0.9 and "absent" in records["pecos"]["error"]
    capsys.readouterr()
    assert benchmark.main([*arguments, "--list"]) == 0
    assert capsys.readouterr().out == "corpora · laws · pecos\n"


def test_laws_keeps_one_of_each_text_in_force(tmp_path):
    with sqlite3.connect(tmp_path / "laws.db") as connection:
        connection.execute("CREATE TABLE articles (id, article_text, law_department, law_name, status)")
        rows = [(n, f"条{n % 100}", "法", f"法{n % 3}", "现行有效" if n % 100 else "废止") for n in range(200)]
        connection.executemany("INSERT INTO articles VALUES (?, ?, ?, ?, ?)", rows)
    train, test = build_laws.laws(tmp_path / "laws.db")
    assert sorted(row.text for row in train + test) == sorted(f"条{n}" for n in range(1, 100))
    assert 10 < len(test) < 30
