import json
import sqlite3
import sys
from collections import Counter
from pathlib import Path
from xml.etree import ElementTree

import pytest

sys.path.append(str(Path(__file__).parents[2] / "scripts"))

import benchmark
import build_laws
from benchmarks import corpora, plot, suites, tables
from benchmarks.bench import Bench
from benchmarks.corpora import Row
from benchmarks.results import Key, Results

from pipeline.errors import PipelineError
from pipeline.labels.taxonomy import Taxonomy

OURS, THEIRS = Key("peers", "shop", "hierle"), Key("peers", "shop", "words")


def run(seconds, status="done", **scores):
    return {"status": status, "seconds": seconds, "peak_mb": 100, "machine": "m", "cores": 2, "date": "d", **scores}


@pytest.fixture
def bench(tmp_path):
    return Bench(Results(tmp_path / "results.jsonl"), tmp_path)


def python(code):
    return [sys.executable, "-S", "-c", code]


def test_peak_memory_is_the_programs_own(bench):
    ballast = b"x" * 300_000_000
    small, large = (bench.execute(python(f"b'x' * int({size})"))["peak_mb"] for size in (1, 100_000_000))
    assert small < 50 < 100 < large < 150 < len(ballast) / 1e6


def test_a_run_past_its_limit_is_stopped_and_a_fault_is_named(bench):
    assert bench.execute(python("import time; time.sleep(600)"), limit=0.1)["status"] == "stopped"
    bench.measure(OURS, python("import absent"))
    assert "No module named 'absent'" in bench.results.records[OURS]["error"]
    assert (bench.n_failed, bench.wanted(OURS)) == (1, True)


@pytest.mark.parametrize(
    ("runs", "counted"),
    [
        ([run(9), run(2), run(5)], run(5)),
        ([run(90), run(2), run(5)], run(90)),
        ([run(9), run(1, "failed"), run(5)], run(1, "failed")),
    ],
)
def test_a_short_run_counts_by_its_median_and_a_fault_is_not_outvoted(bench, monkeypatch, runs, counted):
    coming = iter(runs)
    monkeypatch.setattr(bench, "execute", lambda *_: next(coming))
    bench.measure(OURS, [], repeats=3)
    recorded = bench.results.records[OURS]
    assert (recorded["seconds"], recorded["status"]) == (counted["seconds"], counted["status"])


def test_the_limit_follows_our_time_above_a_floor(bench):
    with pytest.raises(PipelineError, match="--no-limit"):
        bench.limit(THEIRS)
    bench.results.add(OURS, run(2))
    assert (bench.limit(OURS), bench.limit(THEIRS)) == (0, 40)
    bench.results.add(OURS, run(7))
    assert bench.limit(THEIRS) == 70


def test_a_sitting_resumes_and_reruns_a_stopped_peer_only_to_give_it_longer(bench):
    bench.results.add(OURS, run(7))
    bench.results.add(THEIRS, run(70.01, "stopped"))

    def wanted(**conditions):
        later = Bench(Results(bench.results.path), bench.scratch, **conditions)
        return later.wanted(OURS), later.wanted(THEIRS)

    assert wanted() == (False, False)
    assert wanted(patience=20) == wanted(patience=None) == (False, True)
    assert wanted(redo=True) == (True, True)


def test_tables_show_losses_and_bounds_and_the_plot_leaves_bounds_out(bench, tmp_path):
    results = bench.results
    results.add(OURS, run(4, accuracy=0.8, h_f=0.9, ece=0.021))
    results.add(THEIRS, run(40.9, "stopped"))
    results.add(OURS._replace(program="pecos"), run(2, accuracy=0.815, h_f=0.9))
    results.add(Key("predict", "shop", "hierle", 100), run(2))
    results.add(Key("predict", "shop", "hierle", 1000), run(18))
    results.add(Key("predict", "shop", "words", 1000), run(90))
    shown = tables.render(results)
    for line in ("words | > 40 s |", "words | > 10.2× |", "PECOS | 0.50× |", "| -1.5 |", "bins | .021 |"):
        assert line in shown
    assert "| 18.0 s | 100 MB | 100 rows | 2.0 s | 100 MB | 9.0× | 1.00× |" in shown
    assert "| 90.0 s | 100 MB | hierle | 18.0 s | 100 MB | 5.0× |" in shown
    assert plot.points(results) == {"hierle": [(0, 0)], "pecos": [(-1, pytest.approx(1.5))]}
    plot.draw(results, tmp_path / "plot.svg")
    tags = Counter(element.tag.partition("}")[2] for element in ElementTree.parse(tmp_path / "plot.svg").iter())
    assert (tags["circle"], tags["script"]) == (2, 0)


def test_scoring_refuses_predictions_of_other_rows(tmp_path):
    rows = [Row("1", "", ("a", "b")), Row("2", "", ("a", "c"))]
    corpora.write_corpus(tmp_path, [rows[0], rows[1]._replace(path=("a",))], rows)
    found = suites.score(tmp_path / "test.parquet", tmp_path / "train.parquet")
    assert found == {"accuracy": 0.5, "h_f": pytest.approx(6 / 7), "n_test": 2}
    corpora.write_rows(tmp_path / "train.parquet", rows[::-1])
    with pytest.raises(PipelineError, match="in order"):
        suites.score(tmp_path / "test.parquet", tmp_path / "train.parquet")


def test_hard_cases_have_their_shape_and_share_no_document_between_sides():
    rows = [Row(str(n), f"document{n} " + "word " * 20, (f"c{n % 20}",)) for n in range(800)]
    cases = {name.split("-")[0]: corpora.hard_case(name, rows) for name in corpora.HARD_CASES}
    sizes = {name: Counter(row.path for row in train) for name, (train, _) in cases.items()}
    assert set(sizes["few"].values()) == {5}
    assert max(sizes["dominant"].values()) == pytest.approx(300, abs=20)
    assert max(len(row.text) for row in cases["titles"][0]) <= 45
    assert {row.text.count("document") for row in cases["long"][0]} == {8}
    train, test = ({line for row in side for line in row.text.split("\n")} for side in cases["long"])
    assert not train & test
    for train, test in cases.values():
        assert not {row.id for row in train} & {row.id for row in test}


def test_generated_data_has_the_size_asked_for():
    rows = list(corpora.large_tree(130, 2, seed=0))
    assert (len(rows), Taxonomy(row.path for row in rows).n_leaves) == (260, 130)
    assert len({row.text for row in corpora.spliced(rows[:3], 500)}) == 500


def test_the_command_runs_hierle_beside_a_peer_and_then_has_nothing_left_to_do(tmp_path, capsys):
    corpora.write_corpus(tmp_path / "shop", corpora.large_tree(8, 10, seed=0), corpora.large_tree(8, 5, seed=1))
    results = tmp_path / "results.jsonl"
    arguments = ["peers", str(tmp_path), "--programs", "hierle-fast", "rich", "--no-limit", "--no-warm-up"]
    for _ in range(2):
        assert benchmark.main([*arguments, "--results", str(results)]) == 0
    ours, theirs = map(json.loads, results.read_text().splitlines())
    assert min(ours["accuracy"], theirs["accuracy"]) > 0.4  # chance is an eighth
    assert "ece" in ours
    assert "| LinearSVC, n-grams |" in capsys.readouterr().out


def test_laws_keeps_one_of_each_text_in_force(tmp_path):
    with sqlite3.connect(tmp_path / "laws.db") as connection:
        connection.execute("CREATE TABLE articles (id, article_text, law_department, law_name, status)")
        rows = [(n, f"条{n % 100}", "法", f"法{n % 3}", "现行有效" if n % 100 else "废止") for n in range(200)]
        connection.executemany("INSERT INTO articles VALUES (?, ?, ?, ?, ?)", rows)
    train, test = build_laws.laws(tmp_path / "laws.db")
    assert sorted(row.text for row in train + test) == sorted(f"条{n}" for n in range(1, 100))
    assert 10 < len(test) < 30
