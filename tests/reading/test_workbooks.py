import datetime
import re
from zipfile import ZIP_DEFLATED, ZipFile

import openpyxl
import pytest

from pipeline.reading.formats.workbooks import sheets
from pipeline.reading.formats.workbooks.cell_values import shown
from tests.reading.writers import ods, saved, strict_xlsx, unzipped, xls, xlsx, zipped

every_kind = pytest.mark.parametrize("book", [xlsx, strict_xlsx, xls, ods])
SHEET = "xl/worksheets/sheet1.xml"


def edited(content, pattern, replacement, part=SHEET):
    parts = unzipped(content)
    changed, count = re.subn(pattern, replacement, parts[part])
    assert count
    return zipped(parts | {part: changed})


@every_kind
def test_titles_margins_and_empty_rows(write, read, book):
    rows = [
        ["商品清单"],
        [],
        [None, "编号", "标题", "正文", "一级分类", "二级分类"],
        [None, 1, "梨", "甜", "食品", "水果"],
        [],
        [None, 2, "礼品卡", None, "礼品", None, "a note in the margin"],
    ]
    assert read(write("a.xlsx", book([["How to fill this in"]], rows))) == [
        ("1", "梨\n甜", ["食品", "水果"]),
        ("2", "礼品卡", ["礼品"]),
    ]


@pytest.mark.parametrize(
    ("value", "number_format", "text"),
    [
        (7, "000", "007"),
        (12345, "000", "12345"),
        (7, '"SKU-"0000', "SKU-0007"),
        (7, '"No. "General', "No. 7"),
        (101, r"00\-00", "01-01"),
        (10203, r"00\.00\.00", "01.02.03"),
        (1.1, "0.00_ ", "1.10"),
        (0.5, "#.0#", ".5"),
        (-7, "000", "-007"),
        (0.25, "0%", "25%"),
        (1, "0.0%", "100.0%"),
        (5, '[Blue]0" kg; net";0', "5 kg; net"),
        (5551234, "[<=9999999]###-####;(###) ###-####", "555-1234"),
        (2125551234, "[<=9999999]###-####;(###) ###-####", "(212) 555-1234"),
        (7, "[$-804]000", "007"),
        # No digit is rounded away, and amounts stay numbers.
        (1.1, "0", "1.1"),
        (1.125, "00.0", "01.125"),
        (0.256, "0%", "25.6%"),
        (1234.5, "#,##0.00", "1234.5"),
        (12.5, '"¥"0.00', "12.5"),
        (12.5, "[$EUR-407] 0.00", "12.5"),
        (6901234567892.0, "0.00E+00", "6901234567892"),
        (0.1 + 0.2, "General", "0.3"),
    ],
)
def test_number_formats(value, number_format, text):
    assert shown(value, number_format) == text


@pytest.mark.parametrize("book", [xlsx, strict_xlsx, xls])
def test_cells_read_as_they_are_shown(write, read, book):
    rows = [["id", "text", "label"], [7, datetime.date(2024, 5, 1), 1.1], [6901234567892, True, 1.1], [8, 45658, 2]]
    formats = {(1, 0): '"SKU-"000', (1, 2): "0.00", (2, 2): "0", (3, 1): 'yyyy"年"m"月"d"日"'}
    assert read(write("a.xlsx", book(rows, formats=formats))) == [
        ("SKU-007", "2024-05-01", ["1.10"]),
        ("6901234567892", "TRUE", ["1.1"]),
        ("8", "2025-01-01", ["2"]),
    ]


def test_ods_cells_read_as_they_are_shown(write, read):
    cells = [(7, "SKU-007"), (1.1, "1.10"), (1.1, "1"), (0.25, "25%"), (1234.5, "1,234.50"), (1e12, "1E+12")]
    texts = [text for _, text, _ in read(write("a.ods", ods([["text"], *zip(cells)])), training=False)]
    assert texts == ["SKU-007", "1.10", "1.1", "25%", "1234.5", "1000000000000"]


@pytest.mark.parametrize("built_in", [b"14", b"31", b"57"])
def test_built_in_chinese_dates(write, read, built_in):
    content = xlsx([["text"], [45658]], formats={(1, 0): "0.00"})
    content = edited(content, rb'numFmtId="2"', b'numFmtId="%b"' % built_in, "xl/styles.xml")
    assert read(write("a.xlsx", content), training=False)[0][1] == "2025-01-01"


def test_errors_long_ids_and_escapes_are_kept(write, read):
    content = xlsx([["id", "text"], [1, "#N/A"], [2, " a_x000D_\nb "]])
    content = edited(content, rb'(r="A2"[^>]*><v>)1', rb"\g<1>1234567890123456789")
    rows = read(write("a.xlsx", content), training=False)
    assert rows == [("1234567890123456789", "#N/A", None), ("2", " a\r\nb ", None)]


@pytest.mark.parametrize("stored", [{}, {"epoch": datetime.datetime(1904, 1, 1)}, {"iso_dates": True}])
def test_moments_read_alike_however_they_are_stored(write, read, stored):
    book = openpyxl.Workbook()
    for name, value in stored.items():
        setattr(book, name, value)
    values = [datetime.datetime(2024, 5, 1, 12, 30, 5), datetime.date(2024, 1, 1), datetime.time(8, 15)]
    for value in ["text", *values, datetime.timedelta(hours=30)]:
        book.active.append([value])
    texts = [text for _, text, _ in read(write("a.xlsx", saved(book.save)), training=False)]
    assert texts == ["2024-05-01 12:30:05", "2024-01-01", "08:15:00", "1 day, 6:00:00"]


def test_a_shared_text_in_runs_is_joined_without_its_reading(write, read):
    runs = "<r><rPr><b/></rPr><t>東</t></r><r><t>京_xD83C__xDF75_</t></r><rPh><t>トウキョウ</t></rPh><phoneticPr/>"
    parts = unzipped(edited(xlsx([[0], [2]]), b't="n"', b't="s"'))
    parts["xl/sharedStrings.xml"] = f'<sst xmlns="x"><si><t>text</t></si><si><t/></si><si>{runs}</si></sst>'
    assert read(write("a.xlsx", zipped(parts)), training=False)[0][1] == "東京🍵"


def test_cells_that_do_not_state_their_place(write, read):
    content = xlsx([["text", "id"], ["pear", 7], ["nut", 8]], formats={(2, 1): "000"})
    rows = read(write("a.xlsx", edited(content, rb' r="\w+"', b"")), training=False)
    assert [id for id, _, _ in rows] == ["7", "008"]


@pytest.mark.parametrize("place", [b"XFD1048576", b"AW1000000", b"Z100000"])
def test_a_stray_cell_far_away_is_refused(write, refusal, place):
    moved = rb'r="%b"\1r="%b"' % (re.sub(rb"\D", b"", place), place)
    content = edited(xlsx([["text"], ["pear"], ["x"]]), rb'r="3"(.*?)r="A3"', moved)
    assert "delete the cells outside its table" in refusal(write("a.xlsx", content), training=False)


def test_an_ods_row_that_repeats_a_million_times_is_refused(write, refusal):
    repeated = rb'<table:table-row table:number-rows-repeated="1000000">'
    content = edited(ods([["text"] * 9]), rb"<table:table-row>", repeated, "content.xml")
    assert "over the limit" in refusal(write("a.ods", content), training=False)


@pytest.mark.parametrize(("length", "n_rows"), [(3_000_000, 1), (30_000, 100)])
def test_a_small_workbook_of_huge_cells_is_refused(write, refusal, monkeypatch, length, n_rows):
    monkeypatch.setattr(sheets, "MAX_ROW_LENGTH", 1_000_000)
    parts = unzipped(xlsx([["text"], *[[0]] * n_rows]))
    parts[SHEET] = parts[SHEET].replace(b't="n"', b't="s"')
    parts["xl/sharedStrings.xml"] = b'<sst xmlns="x"><si><t>%b</t></si></sst>' % (b"a" * length)
    with ZipFile(path := write("a.xlsx", b""), "w", ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    assert "100 times its size" in refusal(path, training=False)


@every_kind
def test_a_merged_label_belongs_to_every_row_it_spans(write, read, book):
    rows = [["text", "label"], ["pear", "Food"], ["nut"], ["kite"]]
    found = read(write("a.xlsx", book(rows, merges=[(1, 1, 2)])))
    assert [path for _, _, path in found] == [["Food"], ["Food"], None]


def test_a_formula_with_no_value_is_reported(write, read, caplog):
    read(write("a.xlsx", xlsx([["text", "label"], ["pear", "Food"], ["nut", "=B2"]])))
    assert "formulas" in caplog.text and "B3" in caplog.text


@every_kind
def test_sheets_with_one_header_are_one_table(write, read, caplog, book):
    tables = [[["text", "label"], [text, "A"]] for text in ("a", "b", "hidden")]
    assert read(write("a.xlsx", book(*tables, hidden=[2]))) == [("1", "a", ["A"]), ("2", "b", ["A"])]
    assert "'Sheet0', 'Sheet1'" in caplog.text


def test_sheets_with_different_tables_are_not_guessed_between(write, read, refusal):
    path = write("a.xlsx", xlsx([["text", "label"], ["a", "A"]], [["title", "label"], ["b", "B"]]))
    assert "--text-column" in refusal(path)
    assert read(path, text_columns=("title",)) == [("1", "b", ["B"])]


def test_a_workbook_is_parsed_once_for_all_its_passes(write, read, monkeypatch):
    calls, read_xlsx = [], sheets._read_xlsx
    monkeypatch.setattr(sheets, "_read_xlsx", lambda file: calls.append(1) or read_xlsx(file))
    for n_calls, text in enumerate(["pear", "nut"], 1):
        assert read(write("a.xlsx", xlsx([["text", "label"], [text, "A"]])))[0][1] == text
        assert len(calls) == n_calls
