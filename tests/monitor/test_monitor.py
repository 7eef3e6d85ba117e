"""``monitor`` as a user runs it. The expected figures come from DuckDB, SciPy and the rows themselves."""

import json
import random
import shutil
from collections import Counter
from datetime import date
from pathlib import Path

import duckdb
import pyarrow.parquet as pq
import pytest
from scipy.stats import binomtest, chisquare

from pipeline.inbox.results import read_results
from pipeline.run import main
from tests.commands import shop
from tests.evaluation.report.test_browser import CHROMIUM, HOSTILE, read
from tests.review.editing import edit, fill_in, rows_of

STORED = Path(__file__).parents[1] / "stored"
DAYS = ["2020-11-29", "2020-11-30", "2020-12-01"]  # a Sunday, and the next two days


def run(line, code=0):
    assert main(line.split()) == code


def monitor(flags=""):
    run(f"monitor --results results --out health {flags}")
    return pq.read_table("health/monitor.parquet").to_pylist()


def backdate(result, day):
    """As if the file had been predicted on that day."""
    time = json.loads(pq.read_metadata(result).metadata[b"hierle"])["time"]
    Path(result).write_bytes(Path(result).read_bytes().replace(time.encode(), f"{day}T12:00:00+00:00".encode()))


def delivery(number):
    """Texts with their true labels. The model cannot know every fifth, and the last day has many gifts."""
    rows = shop.listings(10, seed=number + 1) + shop.listings(30 * (number == 2), words={"Gifts": shop.WORDS["Gifts"]})
    rows = [
        (f"{text} n{number}x{at}", "Food > Nuts" if at % 5 == 0 else label) for at, (text, label) in enumerate(rows)
    ]
    return [*rows, ("zzz", "Gifts"), ("pear kite lamp almond", "Gifts")]


TRUTH = {text: label for number in range(3) for text, label in delivery(number)}


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """Three days' files without ids, so that every row number occurs three times."""
    folder = tmp_path_factory.mktemp("monitor")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        shop.write("shop.csv", shop.coded(shop.listings(20)))
        run(f"fit --corpus shop.csv --taxonomy {shop.write_taxonomy('tree.csv')} --model model")
        for number, day in enumerate(DAYS):
            shop.write(f"inbox/dt={day}/export.csv", [row[:1] for row in delivery(number)], ["text"])
        run("predict --model model --input inbox --output results --min-confidence 0.8")
        for result, day in zip(sorted(Path("results").glob("*.parquet")), DAYS, strict=True):
            backdate(result, day)
    return folder


@pytest.fixture(autouse=True)
def scratch(prepared, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(prepared, tmp_path / "job"))


def draw(name="sample.csv", rows=60, flags="--input inbox"):
    run(f"review --model model --random --rows {rows} --output {name} {flags}")
    return name


def share_right(rows):
    return sum(row["guess_1"] == TRUTH[row["text"]] for row in rows) / len(rows)


def measured(rows):
    n = sum(row["n_checked"] for row in rows)
    return n, pytest.approx(sum(row["n_checked"] * (row["accuracy"] or 0) for row in rows) / n)


def test_the_table_agrees_with_a_query_and_claims_no_accuracy():
    expected = duckdb.sql("""
        SELECT count(*), count_if(status = 'ok'), count_if(status = 'no_evidence'),
            avg(alternatives[1].confidence), any_value(model_id)
        FROM 'results/*.parquet' GROUP BY source ORDER BY source""").fetchall()
    rows = monitor()
    names = ["rows", "ok", "no_evidence", "mean_confidence", "model_id"]
    assert [tuple(row[name] for name in names) for row in rows] == list(map(pytest.approx, expected))
    assert [(str(row["period"]), row["accuracy"], row["n_checked"]) for row in rows] == [(d, None, 0) for d in DAYS]
    assert rows[0]["ok"] < rows[0]["rows"] - 1 and rows[0]["grew"] == []
    assert rows[2]["grew"][0]["path"] == ["Gifts"] and rows[2]["grew"][0]["change"] == pytest.approx(0.25, abs=0.03)
    assert len(rows[2]["shrank"]) == 5 and all(mover["change"] < 0 for mover in rows[2]["shrank"])


def test_weeks_begin_on_monday_and_the_default_follows_the_span():
    def periods(flags=""):
        return [(str(row["period"]), row["period_length"], row["rows"]) for row in monitor(flags)]

    assert periods("--by week") == [("2020-11-23", "week", 72), ("2020-11-30", "week", 174)]
    assert periods("--by month") == [("2020-11-01", "month", 144), ("2020-12-01", "month", 102)]
    for day, by in (("2020-09-01", "week"), ("2019-01-01", "month")):
        backdate(min(Path("results").glob("*.parquet")), day)
        assert periods()[0][1] == by


@pytest.mark.parametrize("flags", ["--keep-partitions", "--keep-columns dt"])
def test_rows_can_be_dated_by_a_partition_or_a_kept_column(flags, capsys):
    shutil.rmtree("results")
    run(f"predict --model model --input inbox --output results {flags}")
    sample = fill_in(draw(), lambda row: TRUTH[row["text"]])
    rows = monitor("--date-column dt --corrections sample.csv")
    assert [(str(row["period"]), row["rows"]) for row in rows] == list(zip(DAYS, [72, 72, 102], strict=True))
    assert [row["n_checked"] for row in rows] == [sum(day in row["source"] for row in sample) for day in DAYS]
    assert [row["rows"] for row in monitor()] == [246]
    for column, cause in (("day", "has no column 'day'"), ("status", "needs dates like"), ("path", "needs dates like")):
        run(f"monitor --results results --out health --date-column {column}", code=2)
        assert cause in capsys.readouterr().err


def test_a_sample_is_uniform_and_in_random_order():
    shop.write("pool.csv", [("pear", "Gifts" if row % 2 else "") for row in range(3000)])
    rows = [int(row["row"]) for row in rows_of(draw(rows=1500, flags="--input pool.csv"))]
    assert len(set(rows)) == 1500 and 700 < sum(row % 2 for row in rows) < 800
    for some in (rows, rows[:300]):
        assert chisquare(list(Counter((row - 1) // 300 for row in some).values())).pvalue > 0.01
    assert [int(row["row"]) for row in rows_of(draw(rows=1500, flags="--input pool.csv --seed 1"))] != rows


@pytest.mark.parametrize("suffix", ["xlsx", "csv", "parquet"])
def test_a_sample_gives_the_accuracy_and_its_interval(suffix):
    """People write paths, codes and names, and sort the rows."""
    name = draw(f"sample.{suffix}", flags=f"--input inbox/dt={DAYS[1]}/export.csv")
    forms = [lambda label: label, shop.CODES.get, lambda label: label if "Other" in label else label.split(" > ")[-1]]
    sample = fill_in(name, lambda row: forms[int(row["row"]) % 3](TRUTH[row["text"]]))
    edit(name, lambda rows: sorted(rows, key=lambda row: row["text"]))
    first, row, last = monitor(f"--corrections {name} {name}")
    assert 0.6 < row["accuracy"] == share_right(sample) < 0.95
    assert first["n_checked"] + row["n_checked"] + last["n_checked"] == 60 and row["accuracy_from"] == "sample"
    interval = binomtest(round(row["accuracy"] * 60), 60).proportion_ci(method="wilson")
    assert (row["accuracy_low"], row["accuracy_high"]) == pytest.approx(interval)


def test_a_blank_confirms_nothing(capsys):
    def filled(is_filled):
        sample = fill_in(name, lambda row: TRUTH[row["text"]] if is_filled(row) else "")
        (row,) = monitor(f"--corrections {name} --by week")[1:]
        assert measured([row]) == (sum(map(is_filled, sample)), share_right([*filter(is_filled, sample)]))
        return row["accuracy_high"] - row["accuracy_low"]

    name = draw(flags=f"--input inbox/dt={DAYS[2]}")
    assert monitor(f"--corrections {name}")[2]["accuracy"] is None
    stopped, skipped = filled(lambda row: int(row["draw"]) <= 30), filled(lambda row: int(row["draw"]) % 2 == 0)
    assert stopped < 0.35 and skipped > 0.6
    fill_in(name, lambda row: TRUTH[row["text"]] * (TRUTH[row["text"]] != row["guess_1"]))
    run(f"monitor --results results --out health --corrections {name}", code=2)
    assert "a blank confirms nothing" in capsys.readouterr().err


def test_only_a_random_sample_counts(capsys):
    run("review --model model --input inbox --rows 20 --output hard.csv")
    fill_in("hard.csv", lambda row: TRUTH[row["text"]])
    shop.write("own.csv", [("1", "Gifts")], ("id", "correction"))
    for name in ("hard.csv", "own.csv"):
        run(f"monitor --results results --out health --corrections {name}", code=2)
        assert "only a random sample" in capsys.readouterr().err
    assert not Path("health/monitor.html").exists()


def test_a_model_that_may_have_learnt_the_sample_is_not_measured_by_it(capsys):
    fill_in(draw(), lambda row: TRUTH[row["text"]])
    edit("sample.csv", lambda rows: [row | {"drawn_at": f"{DAYS[2]}T18:00:00+00:00"} for row in rows])
    run("fit --corpus shop.csv --taxonomy tree.csv --corrections sample.csv --model later")
    run("predict --model later --input inbox --output results --redo")
    assert [row["accuracy"] for row in monitor("--corrections sample.csv")] == [None]
    assert "may have learnt them (60)" in capsys.readouterr().out


def test_a_file_that_came_again_is_not_scored_against_the_earlier_ones_answers(capsys):
    shop.write(f"inbox/dt={DAYS[0]}/export.csv", [[text] for text, _ in shop.listings(5, seed=9)], ["text"])
    fill_in(draw(flags=f"--input inbox/dt={DAYS[0]}"), lambda row: row["guess_1"])
    assert not any(row["n_checked"] for row in monitor("--corrections sample.csv"))
    assert "not in the results (35)" in capsys.readouterr().out
    run("predict --model model --input inbox --output results --min-confidence 0.8")
    assert measured(monitor("--corrections sample.csv")) == (35, 1)


def test_labels_in_the_input_give_what_evaluate_gives_and_each_model_has_a_row():
    shop.write("labelled.csv", delivery(0))
    run("fit --corpus shop.csv --taxonomy tree.csv --recipe fast --model other")
    run("evaluate --model other --corpus labelled.csv --out scores --no-report")
    run("predict --model other --input labelled.csv --output results --min-confidence 0.99")
    backdate("results/labelled.csv.parquet", DAYS[2])
    rows = [row for row in monitor() if row["period"] == date(2020, 12, 1)]
    assert len({row["model_id"] for row in rows}) == 2 and {row["accuracy_from"] for row in rows} == {None, "labels"}
    assert measured(rows) == (72, shop.read_json("scores/metrics.json")["accuracy"])


def test_with_several_labels_the_best_path_must_be_one_of_them():
    shutil.rmtree("results")
    shop.write("several.csv", [*shop.listings(20), ("pear plum kite wind", "Food > Fruit; Toys > Kites")])
    run("fit --corpus several.csv --label-separator ; --recipe fast --model several")
    rows = [("ripe pear", "Gifts; Food > Fruit"), ("kite wind", "Gifts; Food > Nuts"), ("almond", ""), ("zzz", "Gifts")]
    run(f"predict --model several --input {shop.write('new.csv', rows)} --output results")
    assert measured(monitor()) == (3, 1 / 3)
    run("review --model several --input new.csv --random --rows 9 --output sample.csv")
    fill_in("sample.csv", lambda _: "Food > Nuts; Toys > Kites")
    assert measured(monitor("--corrections sample.csv")) == (4, 2 / 4)
    run(f"predict --model model --input {shop.write('one.csv', [('ripe plum', 'Food > Fruit')])} --output results")
    assert measured(monitor()) == (4, 2 / 4)


@pytest.mark.parametrize("stored", ["results-1", "results-2/results"])
def test_the_results_of_earlier_releases_are_read_and_left_as_they_are(stored):
    shutil.rmtree("results")
    before = shop.contents(shutil.copytree(STORED / stored, "results"))
    assert sum(row["rows"] for row in monitor()) == pq.read_table("results").num_rows
    assert shop.contents("results") == before


def test_a_sample_is_matched_to_the_results_of_the_last_release():
    shutil.rmtree("results")
    shutil.copytree(STORED / "results-2" / "results", "results")
    answers = {(row["source"], row["row"]): row["alternatives"] for row in shop.answers("results")}
    best = {place: " > ".join(paths[0]["path"]) if paths else "Gifts" for place, paths in answers.items()}
    name = draw("sample.parquet", flags=f"--input {STORED / 'results-2' / 'inbox'} --text-column text")
    sample = fill_in(name, lambda row: best[row["source"], row["row"]])
    n_right = sum(bool(answers[row["source"], row["row"]]) for row in sample)
    assert measured(monitor(f"--corrections {name}")) == (24, n_right / 24)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--results inbox --out health", "no folder with predicted rows"),
        ("--results absent --out health", "no folder with predicted rows"),
        ("--results results --out results/health", "outside the results"),
        ("--results results --out mine", "not a page that hierle wrote"),
        ("--results results --out health --corrections absent.xlsx", "absent.xlsx"),
    ],
)
def test_bad_input_is_refused(line, cause, capsys):
    shop.write("mine/monitor.html", [])
    run(f"monitor {line}", code=2)
    assert cause in capsys.readouterr().err


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_the_page_in_a_browser():
    """Users' words, however hostile, stay text: in the categories, an alarm and the names of files."""
    shutil.rmtree("results")
    names = [name.replace(" > ", " ") for name in HOSTILE]
    words = dict(zip(names, shop.WORDS.values(), strict=True))

    def write(path, rows):
        Path(path).write_text("".join(json.dumps({"text": text, "path": [name]}) + "\n" for text, name in rows))

    write("hostile.jsonl", shop.listings(40, words=words))
    run("fit --corpus hostile.jsonl --recipe fast --model hostile")
    for day, kept in ((DAYS[0], names), (DAYS[2], names[:2])):
        rows = shop.listings(200, seed=5, words={name: words[name] for name in kept})
        write(f"{day}.jsonl", random.Random(0).sample(rows, len(rows)))
        run(f"predict --model hostile --input {day}.jsonl --output results")
        backdate(f"results/{day}.jsonl.parquet", day)
    run(f"review --model hostile --input {DAYS[2]}.jsonl --random --rows 20 --output <u>.csv")
    fill_in("<u>.csv", lambda row: row["guess_1"])
    alarms = monitor("--corrections <u>.csv")[1]["alarms"]
    steps = """
      seen.made = all("img, u, script, [src], link, [href]").length; seen.cards = texts(".card strong");
      seen.movers = [texts("#grew .path"), texts("#shrank .path")]; seen.alarms = texts("#alarms bdi");
      seen.bars = all("#rows .serie-0 rect").map((bar) => bar.getBoundingClientRect().height).filter(Boolean);
      seen.dots = ["#confidence circle", "#accuracy .serie-1 circle"].map((dots) => all(dots).length);
      seen.origins = texts("#accuracy td bdi"); seen.periods = texts("#periods td:first-child");
      seen.confidence = page.querySelector("#confidence").textContent;
      seen.overflow = [overflow()]; frame.width = 360; seen.overflow.push(overflow());
    """
    seen = read(Path("health").absolute(), steps, page="monitor.html")
    assert (seen["made"], seen["overflow"], seen["dots"]) == (0, [0, 0], [2, 2])
    assert [{*movers} for movers in seen["movers"]] == [{*names[:2]}, {*names[2:]}]
    assert seen["alarms"] == alarms != [] and seen["cards"][::2] == ["400", "100.0%"]
    assert seen["bars"][0] / seen["bars"][1] == pytest.approx(1400 / 400, rel=0.01)
    assert (seen["periods"], {*seen["origins"]}) == ([DAYS[2], DAYS[0]], {"<u>.csv", "labels in the input"})
    assert "accura" not in seen["confidence"].lower()


@pytest.mark.parametrize("n_replacements", [1, 99])
def test_results_that_predict_replaces_meanwhile_are_read_again(monkeypatch, n_replacements):
    left, names = iter(range(n_replacements)), ["export.csv", "renamed.csv"]

    def listing_then_predicting(folder):
        results = read_results(folder)
        if next(left, None) is not None:
            Path(f"inbox/dt={DAYS[0]}", names[0]).rename(Path(f"inbox/dt={DAYS[0]}", names[1]))
            names.reverse()
            run("predict --model model --input inbox --output results --min-confidence 0.8")
        return results

    monkeypatch.setattr("pipeline.commands.monitor.read_results", listing_then_predicting)
    if n_replacements == 1:
        assert sum(row["rows"] for row in monitor()) == pq.read_table("results").num_rows
    else:
        run("monitor --results results --out health", 75)
