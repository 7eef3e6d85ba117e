import csv
import shutil
import subprocess

import openpyxl
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline import Taxonomy
from pipeline.errors import InputError
from pipeline.reading.formats.detection import open_table
from pipeline.reading.options import ReadOptions
from pipeline.reading.review_cells import restored
from pipeline.review.rows import Review, ReviewRow
from pipeline.review.workbook import check_output, write_review
from pipeline.runtime.arrow import as_strings

TREE = Taxonomy(["Food > Fruit", "Food > Nuts", "=Toys"], codes={"Food > Nuts": "012"})
GUESSES = [(("Food", "Fruit"), 0.625), (("=Toys",), 0.25), (("Food", "Nuts"), 0.125)]
AWKWARD = [
    *("=1+1", "+49 30", "-5", "@home", " =A1", "＝1", "'=1", "'tis", "''007", "#N/A", "a;=1+1", 'say "so", =2'),
    *("007", "1e5", "12345678901234567890", "1.10", "3/4", "2026-01-02", "Mar-3", "12:30", "50%", "TRUE", "42"),
    *("two\nlines", "carriage\r\nreturn", "tab\tbell\a", "_x000D_", "<U+0041>", "汉字😀", "long " * 8000 + "end"),
]


def review_of(texts, ids=None, tree=TREE, **more):
    ids = ids or [f"r{row}" for row in range(len(texts))]
    rows = [
        ReviewRow(id, text, GUESSES, "pool.csv", 1, [("Food", "Nuts")]) for id, text in zip(ids, texts, strict=True)
    ]
    return Review(rows, tree, len(rows), 0, **more)


def read_back(path, name):
    table = restored(open_table(path, ReadOptions()))
    column = table.names.index(name)
    return [cell for chunk in table.chunks([column]) for cell in as_strings(chunk.columns[column]).to_pylist()]


def test_the_workbook_is_laid_out_for_a_person(tmp_path):
    write_review(review_of(["ripe pears " * 20, "kite"], labelled=True), tmp_path / "r.xlsx")
    sheet, listing = openpyxl.load_workbook(tmp_path / "r.xlsx").worksheets
    header, first, _ = sheet.iter_rows(values_only=True)
    assert header[:6] == ("id", "text", "label", "correction", "guess_1", "confidence_1")
    assert first[2:10] == ("Food > Nuts", None, "Food > Fruit", 0.625, "=Toys", 0.25, "Food > Nuts", 0.125)
    assert (sheet.freeze_panes, sheet["F2"].number_format, sheet["D2"].number_format) == ("A2", "0%", "@")
    assert sheet.column_dimensions["B"].width >= 50 and sheet["B2"].alignment.wrap_text
    assert sheet.row_dimensions[2].height > 3 * sheet.row_dimensions[3].height
    assert list(listing.values)[3] == ("Food > Nuts", "012")


def test_the_drop_down_holds_every_category_of_a_large_tree(tmp_path):
    tree = Taxonomy([f"Department {leaf % 30} > Shelf {leaf}" for leaf in range(3000)])
    write_review(review_of(["a", "b"], tree=tree), tmp_path / "r.xlsx")
    book = openpyxl.load_workbook(tmp_path / "r.xlsx")
    (rule,) = book.worksheets[0].data_validations.dataValidation
    title, cells = rule.formula1.split("!")
    assert (rule.type, str(rule.sqref)) == ("list", "C2:C3")
    assert [tuple(cell.value.split(" > ")) for (cell,) in book[title][cells]] == tree.leaf_paths


@pytest.mark.parametrize("suffix", ["xlsx", "csv", "parquet"])
def test_texts_come_back_as_they_were(tmp_path, suffix):
    path = tmp_path / f"r.{suffix}"
    write_review(review_of(AWKWARD, ids=[text[:30] for text in AWKWARD]), path)
    assert read_back(path, "text") == AWKWARD and read_back(path, "id") == [text[:30] for text in AWKWARD]


@pytest.mark.parametrize("suffix", ["xlsx", "csv"])
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(st.text("'=-+ 07.e_x<U>\r\n\t\",;\0a汉", min_size=1).filter(str.strip), min_size=1, max_size=20))
def test_random_texts_come_back_as_they_were(tmp_path_factory, suffix, texts):
    path = tmp_path_factory.mktemp("random") / f"r.{suffix}"
    write_review(review_of(texts), path)
    assert read_back(path, "text") == texts


def test_other_programs_find_no_formula(tmp_path):
    for suffix in ("xlsx", "csv", "parquet"):
        write_review(review_of(["=1+1", "007", "plain"]), tmp_path / f"r.{suffix}")
    cells = openpyxl.load_workbook(tmp_path / "r.xlsx").worksheets[0]["B"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [("=1+1", "s"), ("007", "s"), ("plain", "s")]
    with (tmp_path / "r.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row["text"] for row in csv.DictReader(file)] == ["'=1+1", "'007", "plain"]
    assert pq.read_table(tmp_path / "r.parquet")["text"].to_pylist() == ["=1+1", "007", "plain"]


@pytest.mark.skipif(not shutil.which("soffice"), reason="LibreOffice is not installed")
def test_texts_survive_being_saved_again_by_libreoffice(tmp_path):
    def save_again(source, target, *options):
        profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
        command = ["soffice", profile, "--headless", *options, "--convert-to", target, "--outdir", "again", source]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=120)

    ids = [text[:30] for text in AWKWARD]
    for name in ("book.xlsx", "table.csv"):
        write_review(review_of(AWKWARD, ids), tmp_path / name)
    save_again("book.xlsx", "xlsx")
    save_again("table.csv", "csv:Text - txt - csv (StarCalc):44,34,76", "--infilter=CSV:44,34,76,1,,1033,false,true")
    for name in ("book.xlsx", "table.csv"):
        assert read_back(tmp_path / "again" / name, "text") == AWKWARD
        assert read_back(tmp_path / "again" / name, "id") == ids
    sheet = openpyxl.load_workbook(tmp_path / "again" / "book.xlsx").worksheets[0]
    assert sheet.data_validations.dataValidation[0].formula1.startswith("categories!")


@pytest.mark.parametrize("suffix", ["xlsx", "csv", "parquet"])
def test_a_blank_review_is_replaced_even_if_it_has_no_rows(tmp_path, suffix):
    path = tmp_path / f"r.{suffix}"
    for texts in ([], ["old", "-sealed" + "0" * 16], ["new"]):
        write_review(review_of(texts), path)
    assert read_back(path, "text") == ["new"]


def test_other_files_and_other_formats_are_refused(tmp_path):
    (tmp_path / "pool.csv").write_text("id,text\n1,pears\n")
    with pytest.raises(InputError, match="not a review exactly as"):
        check_output(tmp_path / "pool.csv")
    with pytest.raises(InputError, match=r"end it in \.xlsx"):
        check_output(tmp_path / "r.xls")
