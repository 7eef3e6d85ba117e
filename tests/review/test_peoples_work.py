"""No accident overwrites or undoes what people have done, in a review of today or of the last release."""

import random
import shutil
from pathlib import Path

import openpyxl
import pytest

from pipeline.errors import InputError
from pipeline.reading.corpus import open_corpus
from pipeline.reading.corrections import apply_corrections
from pipeline.reading.options import ReadOptions
from pipeline.review.rows import Review, ReviewRow
from pipeline.review.workbook import write_review
from pipeline.tree.taxonomy import Taxonomy, as_path, joined
from tests.commands import shop
from tests.review.editing import edit, fill_in, rows_of

FORMATS = ["xlsx", "csv", "parquet"]
FRUIT, NUTS = "Food > Fruit", "Food > Nuts"
CORPUS = [("a", "ripe pears", FRUIT), ("007", "salted almonds", FRUIT), ("b", "raw cashews", FRUIT)]
CORPUS += [("c", "walnuts", NUTS), ("d", "kite", "Toys")]
AS_IT_WAS, MENDED = [label for *_, label in CORPUS], [FRUIT, NUTS, NUTS, NUTS, "Toys"]


def write(path, ids=("007", "b")):
    """The review that the last release wrote to ``stored/reviews-1``."""
    guesses, labels = [(("Food", "Nuts"), 0.75)], [("Food", "Fruit")]
    rows = [ReviewRow(id, CORPUS[row - 1][1], guesses, "a.csv", row, labels) for row, id in enumerate(ids, 2)]
    write_review(Review(rows, Taxonomy([FRUIT, NUTS, "Toys"]), 4, 0, labelled=True), Path(path))
    return Path(path)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=[(suffix, age) for suffix in FORMATS for age in ("new", "released")], ids="-".join)
def blank(request):
    suffix, age = request.param
    stored = Path(__file__).parents[1] / "stored" / "reviews-1" / f"review.{suffix}"
    return write(stored.name) if age == "new" else Path(shutil.copy(stored, "."))


@pytest.fixture
def filled(blank):
    copy = shutil.copy(blank, f"filled{blank.suffix}")
    fill_in(copy, lambda _: NUTS)
    return copy


def labels(*files, corpus=CORPUS, name="a.csv"):
    """The training labels after the corrections, and their counts."""
    shop.write(name, corpus, ("id", "text", "label")[-len(corpus[0]) :])
    corrected, counts = apply_corrections(open_corpus(name, ReadOptions()), files)
    sets = [paths for part in corrected.train for batch in part.batches() for paths in batch.labels.to_pylist()]
    return [paths and joined(paths[0]) for paths in sets], str(counts)


def without(*names):
    return lambda rows: [{name: cell for name, cell in row.items() if not name.startswith(names)} for row in rows]


def test_a_blank_review_does_not_undo_a_filled_one(blank, filled):
    assert labels(filled, blank) == labels(blank, filled) == (MENDED, "2 changed, 0 added, 2 left blank")
    edit(blank, without("guess", "confidence", "hierle", "source", "row"))
    assert labels(filled, blank)[0] == MENDED


def test_an_untouched_review_changes_nothing_in_a_corpus_that_has_moved_on(blank, caplog):
    mended = [("a", "ripe pears", "Fresh"), ("007", "salted almonds", NUTS), CORPUS[-1]]
    assert labels(blank, corpus=mended) == (["Fresh", NUTS, "Toys"], "0 changed, 0 added, 2 left blank")
    assert ("row 1: the label is not the corpus's" in caplog.text) == ("hierle_check" not in rows_of(blank)[0])


def test_a_review_without_its_column_of_corrections_is_refused(blank):
    edit(blank, lambda rows: [{name.replace("correction", "new"): cell for name, cell in row.items()} for row in rows])
    with pytest.raises(InputError, match="a column called correction"):
        labels(blank)


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_label_that_was_edited_in_place_is_a_correction(suffix):
    path = write(f"r.{suffix}")
    edit(path, lambda rows: [rows[1], rows[0] | {"label": "Toys"}])
    mended_since = [*CORPUS[:2], ("b", "raw cashews", NUTS), *CORPUS[3:]]
    assert labels(path, corpus=mended_since) == ([FRUIT, "Toys", *MENDED[2:]], "1 changed, 0 added, 1 left blank")


def test_checksums_that_were_sorted_apart_from_their_rows_bring_back_no_label():
    path = write("r.csv")
    edit(path, lambda rows: [row | {"hierle_check": rows[1 - at]["hierle_check"]} for at, row in enumerate(rows)])
    assert labels(path, corpus=[(*row[:2], label) for row, label in zip(CORPUS, MENDED, strict=True)])[0] == MENDED


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("name", ["a.csv", "renamed.csv"])
def test_corrections_follow_their_rows_in_a_corpus_without_ids(suffix, name):
    fill_in(write(f"r.{suffix}", ids=("2", "3")), lambda _: NUTS)
    grown = [("yoyo", "Toys"), *(row[1:] for row in CORPUS)]
    assert labels(f"r.{suffix}", corpus=grown, name=name) == (["Toys", *MENDED], "2 changed, 0 added, 0 left blank")


def test_corrections_follow_their_rows_when_the_ids_are_dealt_anew(filled):
    shifted = [(id, *row[1:]) for id, row in zip(["007", "b", "c", "d", "e"], CORPUS, strict=True)]
    assert labels(filled, corpus=shifted)[0] == MENDED


def test_a_text_that_was_mended_keeps_its_correction_and_an_id_that_is_used_again_does_not(filled):
    later = [CORPUS[0], ("007", "Salted almond, 200 g", FRUIT), ("b", "wooden yoyo", "Toys"), *CORPUS[3:]]
    assert labels(filled, corpus=later, name="later.csv")[0] == [FRUIT, NUTS, "Toys", NUTS, "Toys", NUTS]


def test_a_row_of_the_pool_does_not_relabel_a_row_of_the_corpus_with_its_text():
    shop.write("r.csv", [("9", "kite", NUTS, "", "pool.csv")], ("id", "text", "correction", "guess_1", "source"))
    assert labels("r.csv")[0] == [*AS_IT_WAS, NUTS]


def test_in_another_table_a_blank_only_lets_a_label_fill_a_gap():
    rows = [("b", "", "Toys", ""), ("e", "", "Toys", ""), ("f", "yoyo", "Toys", "")]
    shop.write("r.csv", rows, ("id", "text", "label", "correction"))
    found = labels("r.csv", corpus=[*CORPUS, ("e", "ball", "")])
    assert found == ([*AS_IT_WAS, "Toys", "Toys"], "1 changed, 1 added, 1 left blank")


def test_a_sheet_of_notes_in_front_hides_no_correction():
    fill_in(write("r.xlsx"), lambda _: NUTS)
    book = openpyxl.load_workbook("r.xlsx")
    book.create_sheet("notes", 0).append(["Ask about the cashews"])
    book.save("r.xlsx")
    assert labels("r.xlsx")[0] == MENDED


def assert_kept(path):
    before = Path(path).read_bytes()
    with pytest.raises(InputError, match="may hold somebody's work"):
        write(path)
    assert Path(path).read_bytes() == before


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: [rows[0] | {"correction": NUTS}, rows[1]],
        lambda rows: [rows[0] | {"label": NUTS}, rows[1]],
        lambda rows: [rows[0] | {"guess_3": "ask the buyer"}, rows[1]],
        lambda rows: [row | {"notes": "checked"} for row in rows],
        lambda rows: rows[1:],
        lambda rows: rows[::-1],
    ],
    ids=["correction", "label", "a note in a cell", "a column of notes", "deleted row", "sorted"],
)
def test_a_review_that_was_changed_is_not_replaced(blank, change):
    edit(blank, change)
    assert_kept(blank)


@pytest.mark.parametrize(
    "change",
    [
        lambda book: book.create_sheet("notes").append(["Ask about the cashews"]),
        lambda book: setattr(book["review"]["B2"], "comment", openpyxl.comments.Comment("Really?", "")),
        lambda book: setattr(book["review"]["B2"], "font", openpyxl.styles.Font(color="FF0000")),
    ],
    ids=["further sheet", "comment", "colour"],
)
def test_work_outside_the_cells_is_not_replaced_either(change):
    book = openpyxl.load_workbook(write("r.xlsx"))
    change(book)
    book.save("r.xlsx")
    assert_kept("r.xlsx")


def test_a_line_added_below_the_seal_is_not_replaced():
    with write("r.csv").open("a") as file:
        file.write("e,ball,,Toys\n")
    assert_kept("r.csv")


@pytest.mark.parametrize("seed", range(10))
def test_corrections_hold_however_a_corpus_without_ids_is_shuffled_and_grown(seed):
    chance = random.Random(seed)
    corpus = list(dict(shop.listings(4, seed)).items())
    listed = chance.sample(list(enumerate(corpus, 1)), 8)
    rows = [ReviewRow(str(row), text, [], "a.csv", row, [as_path(label)]) for row, (text, label) in listed]
    write_review(Review(rows, Taxonomy(shop.WORDS), 8, 0, labelled=True), Path("r.csv"))
    given = {text: chance.choice([*shop.WORDS, "", ""]) for _, (text, _) in listed}
    fill_in("r.csv", lambda row: given[row["text"]].replace(" > ", "  >  "))
    later = [*corpus, *((f"{text} too", label) for text, label in corpus[:9])]
    chance.shuffle(later)
    assert labels("r.csv", corpus=later)[0] == [given.get(text) or label for text, label in later]


def test_a_column_of_notes_may_be_named_like_a_label(filled):
    edit(filled, lambda rows: [row | {"category": "asked the buyer"} for row in rows])
    assert labels(filled)[0] == MENDED
