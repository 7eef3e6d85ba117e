import json
import os
import re
import sqlite3
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.metrics import f1_score

sys.path.append(str(Path(__file__).parents[2] / "scripts"))

import benchmark
import build_laws
from benchmarks import corpora, generated, hard_cases, page, plot, scoring
from benchmarks.bench import Bench, UnfinishedError
from benchmarks.corpora import Row
from benchmarks.jobs import Job, Plan, run_jobs
from benchmarks.peers import several_labels
from benchmarks.programs import Launcher
from benchmarks.results import Key, Results
from benchmarks.suites import SUITES, encoder, review

from pipeline.errors import PipelineError
from pipeline.tree.taxonomy import Taxonomy

OURS, THEIRS = Key("peers", "shop", "hierle"), Key("peers", "shop", "rich")


def run(seconds, status="done", **scores):
    costs = {"seconds": seconds, "cpu_seconds": seconds, "peak_mb": 100}
    return {"status": status, **costs, "machine": "m", "date": "d", **scores}


@pytest.fixture
def bench(tmp_path):
    return Bench(Launcher(), "hierle", [min(os.sched_getaffinity(0)) if sys.platform == "linux" else 0], tmp_path)


@pytest.fixture
def results(tmp_path):
    return Results.read(tmp_path / "results.jsonl")


def python(code):
    return [sys.executable, "-S", "-c", code]


def test_peak_memory_is_the_programs_own(bench):
    ballast = b"x" * 300_000_000
    small, large = (bench.execute(python(f"b'x' * int({size})"))["peak_mb"] for size in (1, 100_000_000))
    assert small < 50 < 100 < large < 150 < len(ballast) / 1e6


def test_a_run_past_its_limit_is_stopped(bench):
    with pytest.raises(UnfinishedError) as raised:
        replace(bench, launcher=Launcher(limit=0.1)).execute(python("import time; time.sleep(600)"))
    assert raised.value.record["status"] == "stopped"


def test_a_fault_is_named_and_the_other_jobs_still_run(results):
    jobs = [
        Job(OURS, lambda bench: bench.execute(python("import absent"))),
        Job(OURS._replace(size=1), lambda bench: {}["missing"]),
        Job(THEIRS, lambda bench: bench.execute(python("pass")), alone=True),
    ]
    run_jobs(jobs, Launcher(), results)
    later = Results.read(results.path)
    assert "No module named 'absent'" in later.records[OURS]["error"]
    assert [later.lacks(job.key, 900) for job in jobs] == [True, True, False]


@pytest.mark.parametrize(
    ("runs", "counted"),
    [
        ([(9, ""), (2, ""), (5, "")], 5),
        ([(90, ""), (2, ""), (5, "")], 90),
        ([(30, "Compiling, once"), (3, ""), (1, ""), (2, "")], 2),
    ],
)
def test_a_short_run_counts_by_its_median_and_one_that_compiled_not_at_all(bench, monkeypatch, runs, counted):
    coming = iter(runs)

    def execute(*_):
        seconds, errors = next(coming)
        (bench.folder / "stdout").write_text("")
        (bench.folder / "stderr").write_text(errors)
        return run(seconds)

    monkeypatch.setattr(Bench, "execute", execute)
    assert replace(bench, launcher=Launcher(repeats=3)).time("fit")["seconds"] == counted


def test_a_stopped_run_is_made_again_only_to_give_it_longer(results):
    results.add(THEIRS, run(70.01, "stopped"))
    assert (results.lacks(THEIRS, 70), results.lacks(THEIRS, 140)) == (False, True)


def test_tables_show_losses_and_bounds_and_the_mean_lead_needs_every_peer(results):
    results.add(OURS, run(4, accuracy=0.8, h_f=0.9, calibration_error=0.021, terms_kept=0.6))
    results.add(THEIRS, run(40.9, "stopped"))
    results.add(OURS._replace(program="pecos"), run(2, accuracy=0.815))
    for program, accuracy in (("hierle", 0.9), ("pecos", 0.875), ("rich", 0.88)):
        results.add(Key("peers", "news", program), run(1, accuracy=accuracy))
    shown = page.tables(results, SUITES)
    assert "| shop | .800 | .815 | stopped | -1.5 |" in shown
    assert "| Mean | .850 | .845 |  |  |" in shown
    assert "every peer finished (1), the mean lead is +2.0 points" in shown
    assert "| shop | 4.0 s | 0.50× | > 10.2× |" in shown
    assert "| shop | .900 | .021 | 60% |" in shown
    assert plot.points(results.of("peers"))["pecos"] == [(-1, pytest.approx(1.5)), (0, pytest.approx(-2.5))]


def test_trees_are_measured_against_a_tenth_of_the_leaves_and_against_fast(results):
    for program, size, seconds in (("hierle", 30, 2), ("hierle", 300, 24), ("hierle-fast", 300, 8)):
        results.add(Key("trees", "generated", program, "three levels", size), run(seconds, accuracy=0.5))
    assert "| hierle: three levels | 300 | .500 | 24.0 s | 12.0× | 3.0× | 100 MB |" in page.tables(results, ["trees"])


@pytest.mark.parametrize("status", ["failed", "stopped"])
def test_every_table_says_when_its_runs_did_not_finish(results, tmp_path, status):
    rows = list(generated.large_tree(4, 2, seed=0))
    for name in ("clinc", "cve", "devices", "laws", "regulations"):
        corpora.write_corpus(tmp_path / name, rows, rows)
    corpora.write_corpus(tmp_path / "tags", rows, rows)
    pq.write_table(pa.table({"paths": [[["a"]]]}), tmp_path / "tags" / "train.parquet")
    (tmp_path / "edges.csv").touch()
    for name, suite in SUITES.items():
        for job in suite.jobs(Plan(tmp_path, tmp_path / "edges.csv")):
            results.add(job.key, run(9, status))
        assert re.search(f"{status}|> 9 s", suite.tables(results.of(name))), name


def test_the_page_has_a_marker_for_every_suite_and_only_measured_ones_change(results, tmp_path):
    before = (Path(__file__).parents[2] / "docs" / "benchmarks.md").read_text(encoding="utf-8")
    assert {marked["name"] for marked in page.MARKED.finditer(before)} == {*SUITES, page.CONDITIONS}
    target = tmp_path / "benchmarks.md"
    target.write_text(before, encoding="utf-8")
    for program in ("hierle", "pecos", "baseline"):
        results.add(OURS._replace(program=program), run(4, accuracy=0.8))
    page.update(target, results)
    after = target.read_text(encoding="utf-8")
    assert "| shop | .800 | .800 | +0.0 |" in after
    assert page.MARKED.sub("", after) == page.MARKED.sub("", before)
    pairs = zip(page.MARKED.finditer(before), page.MARKED.finditer(after), strict=True)
    assert {old["name"] for old, new in pairs if old[0] != new[0]} == {"peers", page.CONDITIONS}
    tags = Counter(element.tag.partition("}")[2] for element in ElementTree.parse(tmp_path / page.PLOT).iter())
    assert (tags["circle"], tags["script"]) == (2, 0)


def test_scoring_refuses_predictions_of_other_rows(tmp_path):
    rows = [Row("1", "", ("a", "b")), Row("2", "", ("a", "c"))]
    corpora.write_corpus(tmp_path, [rows[0], rows[1]._replace(path=("a",))], rows)
    found = scoring.score(tmp_path / "test.parquet", tmp_path / "train.parquet")
    assert (found["accuracy"], found["h_f"]) == (0.5, pytest.approx(6 / 7))
    corpora.write_rows(tmp_path / "train.parquet", rows[::-1])
    with pytest.raises(PipelineError, match="in order"):
        scoring.score(tmp_path / "test.parquet", tmp_path / "train.parquet")


def test_scoring_several_labels(tmp_path):
    ids, a, b = ["1", "2"], ["a"], ["b"]
    pq.write_table(pa.table({"id": ids, "paths": [[a, b], [a]]}), tmp_path / "test.parquet")
    answers = {"paths": [[a, b], [b]], "confidence": [0.95, 0.35], "path_confidence": [[0.95, 0.75], [0.35]]}
    pq.write_table(pa.table({"id": ids, **answers}), tmp_path / "answers.parquet")
    found = scoring.score(tmp_path / "test.parquet", tmp_path / "answers.parquet")
    assert (found["micro_f1"], found["calibration_error"]) == pytest.approx((2 / 3, (0.05 + 0.25 + 0.35) / 3))


@pytest.mark.parametrize("seed", range(3))
def test_no_cut_is_better_for_a_peer_than_the_tuned_one(seed):
    rng = np.random.default_rng(seed)
    scores = rng.random((40, 6)).round(1)
    truth = rng.random(scores.shape) < scores**2

    def f1(cut):
        return f1_score(truth, several_labels.given(scores, cut), average="micro")

    assert f1(several_labels.best_cut(scores, truth, truth.sum())) == pytest.approx(max(map(f1, np.unique(scores))))


def test_the_share_caught_never_costs_more_than_the_stated_loss():
    inside = np.arange(100) / 100
    assert encoder.caught_at_loss(inside, np.array([0.0, 0.049, 0.05, 0.9]), 0.05) == 0.5
    assert encoder.caught_at_loss(np.zeros(100), np.zeros(4), 0.05) == 0


def test_unseen_categories_and_wrong_labels_are_as_described(tmp_path):
    rows = [Row(str(n), "text", (f"c{n % 20:02}",)) for n in range(400)]
    train, inside, outside = encoder.scope_split(corpora.write_corpus(tmp_path / "shop", rows, rows))
    assert {row.path for row in outside} == {("c03",), ("c10",), ("c17",)}
    assert len(train) == len(inside) == 340
    changed, wrong = review.with_wrong_labels(rows)
    assert {new.id for old, new in zip(rows, changed, strict=True) if old != new} == wrong
    assert len(wrong) == 20


def test_hard_cases_have_their_shape_and_share_no_document_between_sides():
    rows = [Row(str(n), f"document{n} " + "word " * 20, (f"c{n % 20}",)) for n in range(800)]
    cases = {name.split("-")[0]: hard_cases.hard_case(name, rows) for name in hard_cases.HARD_CASES}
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
    rows = list(generated.large_tree(130, 2, seed=0))
    assert (len(rows), Taxonomy(row.path for row in rows).n_leaves) == (260, 130)
    flat = list(generated.large_tree(130, 2, seed=0, all_siblings=True))
    assert flat == [row._replace(path=row.path[-1:]) for row in rows]
    assert len({row.text for row in generated.spliced(rows[:3], 500)}) == 500


def test_the_command_runs_hierle_beside_a_peer_and_then_has_nothing_left_to_do(tmp_path, capsys):
    corpora.write_corpus(tmp_path / "shop", generated.large_tree(8, 10, seed=0), generated.large_tree(8, 5, seed=1))
    results = tmp_path / "results.jsonl"
    arguments = ["run", str(tmp_path), "--suites", "peers", "--programs", "hierle-fast", "rich"]
    for _ in range(2):
        assert benchmark.main([*arguments, "--results", str(results)]) == 0
    ours, theirs = sorted(map(json.loads, results.read_text().splitlines()), key=lambda run: run["program"])
    assert min(ours["accuracy"], theirs["accuracy"]) > 0.4  # chance is an eighth
    assert "calibration_error" in ours
    assert "| LinearSVC, n-grams |" in capsys.readouterr().out


def test_laws_keeps_one_of_each_text_in_force(tmp_path):
    with sqlite3.connect(tmp_path / "laws.db") as connection:
        connection.execute("CREATE TABLE articles (id, article_text, law_department, law_name, status)")
        rows = [(n, f"条{n % 100}", "法", f"法{n % 3}", "现行有效" if n % 100 else "废止") for n in range(200)]
        connection.executemany("INSERT INTO articles VALUES (?, ?, ?, ?, ?)", rows)
    train, test = build_laws.laws(tmp_path / "laws.db")
    assert sorted(row.text for row in train + test) == sorted(f"条{n}" for n in range(1, 100))
    assert 10 < len(test) < 30
