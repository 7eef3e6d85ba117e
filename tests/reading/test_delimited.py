import csv
import io
import random

import pytest

from pipeline.reading import encoding, table
from pipeline.reading.formats import delimited

CLEAN = [("a", "pears, ripe", ["Food"]), ("b", "kite", ["Toys"])]


@pytest.mark.parametrize(
    "text",
    [
        "id;text;label\na;pears, ripe;Food\nb;kite;Toys\n",
        "id\ttext\tlabel\r\na\tpears, ripe\tFood\r\nb\tkite\tToys",
        "id|text|label\ra|pears, ripe|Food\rb|kite|Toys\r",
        "id，text，label\na，pears, ripe，Food\nb，kite，Toys\n",
        "sep=;\nid;text;label\na;pears, ripe;Food\nb;kite;Toys\n",
        'Stock list\nid,text,label\na,"pears, ripe",Food\nb,kite,Toys\n',
        '\nStock list,,\nTitle,"May" 1,\n,,\nid,text,label\n\na,"pears, ripe",Food\n,,\n , ,\nb,kite,Toys\n\n\n',
        ' ID , Text ,LABEL\na, "pears, ripe", Food\nb, kite, Toys\n',
        '"id","text","label",\n"a","pears, ripe","Food",\n"b","kite","Toys",\n',
        ',id,text,label\n0,a,"pears, ripe",Food\n1,b,kite,Toys\n',
        'id,text,label\na,"pears, ripe",Food\n\ufeffid,text,label\nb,kite,Toys\n',
        'id,"unit\nprice",text,label,"in\r\nstock\nnow"\na,1,"pears, ripe",Food,2\nb,3,kite,Toys,4\n',
        '```csv\nid,text,label\na,"pears, ripe",Food\nb,kite,Toys\n```\n',
    ],
)
def test_untidy_files_read_as_the_clean_one(write, read, batches, caplog, text):
    path = write("a.csv", text)
    assert read(path) == CLEAN
    assert batches(path)[0].rows.tolist() == [1, 2]
    assert not caplog.records


@pytest.mark.parametrize(("flag", "gap"), [("^", "^"), ("tab", "\t"), ("\\t", "\t")])
def test_a_delimiter_can_be_given(write, read, flag, gap):
    assert read(write("a.csv", f"text{gap}label\nx,y{gap}A\n"), delimiter=flag) == [("1", "x,y", ["A"])]


def test_a_single_column_keeps_its_commas_and_empty_texts(write, read):
    rows = read(write("a.csv", 'text\npears, ripe\n\n""\n"a ""b"""\ntitle\n'), training=False)
    assert [text for _, text, _ in rows] == ["pears, ripe", "", 'a "b"', "title"]


@pytest.mark.parametrize("text", ["pears,Food\nname,Toys\nkite,Toys\n", "pears\ncomment\nkite\n"])
def test_a_document_is_not_taken_for_the_header(write, refusal, text):
    assert "add a header row" in refusal(write("a.csv", text), training=False)


def test_data_above_the_header_is_not_silently_lost(write, read, caplog):
    assert len(read(write("a.csv", "pears,Food\nnuts,Food\ntext,label\nkite,Toys\n"))) == 1
    assert "header is on line 3" in caplog.text


def test_texts_padded_with_nul_are_still_text(write, read):
    assert read(write("a.csv", "text,label\n" + "tea\0cup\0,A\n" * 100))[-1][1] == "tea\0cup\0"


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_line_breaks_in_values_across_real_blocks(write, read, ending):
    texts = [f"{number} 茶{ending * (number % 3)}{'word ' * (number % 200)}{ending}end" for number in range(10_000)]
    path = write("a.csv", f"text,label{ending}" + "".join(f'"{text}",A{ending}' for text in texts))
    assert path.stat().st_size > 2 * table.BATCH_CHARACTERS
    assert [text for _, text, _ in read(path)] == texts


@pytest.mark.parametrize(
    ("cell", "text"),
    [('27" screen', '27" screen'), ('"Best" tea', '"Best" tea'), ('"a \\"b\\", c"', 'a "b", c'), ('"tea" ', "tea")],
)
def test_stray_quotes_are_text(write, read, cell, text):
    rows = read(write("a.csv", f'id,text,label\n3,{cell},Tech\n4,"x, y",Toys\n5,32" screen,Tech\n'))
    assert rows == [("3", text, ["Tech"]), ("4", "x, y", ["Toys"]), ("5", '32" screen', ["Tech"])]


@pytest.mark.parametrize("later", ["", "3,kite,Toys\n", '3,"kite",Toys\n', '3,27" screen,Tech\n', '3,size 27",Tech\n'])
def test_a_quote_that_never_closes_is_refused(write, refusal, later):
    message = refusal(write("a.csv", f'id,text,label\n1,tea,Food\n2,"pears,Food\n{later}'), training=False)
    assert "line 3" in message and "quote" in message


def test_an_unquoted_delimiter_is_refused_with_its_line(write, refusal, monkeypatch):
    monkeypatch.setattr(encoding, "_BLOCK", 50)
    rows = '"a\r\nb\rc",A\r\n\n' * 40 + "pears, ripe,Food\n"
    assert "line 162" in refusal(write("a.csv", "text,label\n" + rows))


def test_a_row_too_long_to_hold_is_refused(write, refusal, monkeypatch):
    monkeypatch.setattr(encoding, "_BLOCK", 10)
    monkeypatch.setattr(encoding, "MAX_ROW_LENGTH", 100)
    assert "a row is over the limit" in refusal(write("a.csv", f"text\n{'a' * 200}\n"), training=False)


def test_short_rows_are_filled_with_one_warning(write, read, caplog):
    assert read(write("a.csv", "text,level_1,level_2\na,A,B\nb,A\n"))[1] == ("2", "b", ["A"])
    assert not caplog.records
    assert read(write("a.csv", "text,label\na,A\nb\nc\n"))[1:] == [("2", "b", None), ("3", "c", None)]
    assert ["line 3" in message for message in caplog.messages] == [True]


def test_whatever_the_csv_module_writes_is_read_back(write, read, monkeypatch):
    rng = random.Random(0)
    for _ in range(80):
        monkeypatch.setattr(encoding, "_BLOCK", rng.choice([1, 20, 200]))
        texts = ["".join(rng.choices('ab茶 ,;\t"\r\n\0\\', k=rng.randrange(9))) for _ in range(12)]
        rows = [(chr(97 + number), text, ["A"]) for number, text in enumerate(texts)]
        file = io.StringIO()
        writer = csv.writer(file, delimiter=rng.choice(",;\t"), quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]))
        writer.writerows([("id", "text", "label"), *((id, text, "A") for id, text, _ in rows)])
        assert read(write("a.csv", file.getvalue(), rng.choice(["utf-8", "utf-16"])), training=False) == rows


@pytest.mark.parametrize(
    "text",
    [
        'id,text,label\nab,tea,Food\nc,"Best tea,Food\nd,kite,Toys\ne,size 27",Tech\nf,nuts,Food\n',
        'id,text,label\nab,tea,Food\nc,"Best tea,Food\ne,size 27",Tech\n',
        'text,label\r\ntea,Food\r\n"Best tea,Food\r\n\r\nred kite,Toys\r\nsize 27",Tech\r\n',
        'label\ttext\nFood\ttea\nFood\t"Best tea, loose\nToys\tkite, red\nTech\tsize 27"\n',
    ],
)
def test_two_stray_quotes_do_not_swallow_the_rows_between_them(write, refusal, text):
    assert "line 3: a quote opens here and takes in the rows below" in refusal(write("a.csv", text))


@pytest.mark.parametrize(
    "text", ["Hi Bob, call me\nThanks, Al", "Hi Bob,\nsee you, then, soon\nbye,now", "1,000\nor 2,000"]
)
def test_prose_of_several_lines_is_one_value(write, read, text):
    assert read(write("a.csv", f'id,text,label\n7,"{text}",A\n')) == [("7", text, ["A"])]


def test_a_quoted_header_vouches_for_the_quotes_below(write, read):
    assert read(write("a.csv", '"id","text","label"\nx,"a,b\nc,d",A\n')) == [("x", "a,b\nc,d", ["A"])]


def test_the_null_of_a_database_dump_is_an_empty_cell(write, read):
    path = write("a.tsv", "id\ttext\tlevel_1\tlevel_2\n\\N\thamper\tFood\t\\N\nb\t\\N\t\\N\t\\N\n")
    assert read(path) == [("1", "hamper", ["Food"]), ("b", "", None)]


@pytest.mark.parametrize(
    ("text", "line"), [("label\ttext\nA\tnuts\\\nin a tin\n", 3), ("text\tlabel\nnuts\\\nin a tin\tA\n", 2)]
)
def test_a_line_break_after_a_backslash_makes_no_extra_row(write, refusal, text, line):
    message = refusal(write("a.tsv", text), training=False)
    assert f"line {line}" in message and "backslash" in message


@pytest.mark.parametrize(("most", "is_held"), [(1000, True), (10, False)])
def test_only_a_small_file_is_held_for_the_next_pass(write, read, monkeypatch, most, is_held):
    calls, real = [], delimited.DelimitedTable.runs
    monkeypatch.setattr(delimited.DelimitedTable, "runs", lambda *given: calls.append(1) or real(*given))
    monkeypatch.setattr(table, "_MAX_HELD_BYTES", most)
    assert read(write("a.csv", "id,text,label,price\n1,茶,A,2\n")) == [("1", "茶", ["A"])]
    assert (len(calls) == 1) == is_held


@pytest.mark.parametrize(
    ("cell", "text"),
    [
        ('"a \\"b\\"\nc\\\\"', 'a "b"\nc\\'),
        ('"size 27\\""', 'size 27"'),
        ('"C:\\temp\\"', "C:\\temp\\"),
        ('"{""a"": ""\\""b\\""""}"', '{"a": "\\"b\\""}'),
    ],
)
def test_the_whole_file_shows_how_quotes_are_escaped(write, read, cell, text):
    rows = read(write("a.csv", "id,text\n" + "x,tea\n" * 100 + f'y,{cell}\nz,"D:\\a, b"\n'), training=False)
    assert [row[1] for row in rows[100:]] == [text, "D:\\a, b"]


def test_a_long_delimiter_needs_no_quotes(write, read):
    rows = read(write("a.txt", 'id_!_text\n1_!_"Best tea, 1_!\n2_!_kite\n'), training=False, delimiter="_!_")
    assert rows == [("1", '"Best tea, 1_!', None), ("2", "kite", None)]


@pytest.mark.parametrize("flag", ["\\x01", "\\001", "\\u0001"])
def test_a_control_character_can_be_typed_as_an_escape(write, read, flag):
    assert read(write("a.csv", "a\x01b\nx\x01A\n"), delimiter=flag, text_columns=("a",), label_columns=("b",))


def test_na_is_missing_only_among_quoted_strings(write, read):
    path = write("a.csv", '"text","price","label"\n"a",1.5,"NA"\n"b",NA,NA\n')
    assert [label for _, _, label in read(path)] == [["NA"], None]
    assert read(write("a.csv", 'text,label\n"a, b",NA\n'))[0][2] == ["NA"]


def test_escaped_line_breaks_in_texts(write, read):
    kept = [r"C:\new", r"see docs\new\a", r"if $a \neq b$", r"\nabla f"]
    lines = [r"Details:\nalmonds", r"a\r\nb\n\nc", *kept]
    rows = read(write("a.csv", "\n".join(["text", *lines])), training=False)
    assert [text for _, text, _ in rows] == ["Details:\nalmonds", "a\nb\n\nc", *kept]


def test_a_flood_of_empty_lines_is_no_stall(write, read, refusal):
    assert "lines are empty" in refusal(write("a.csv", "\n" * 100_000 + "text\npear\n"), training=False)
    assert read(write("a.csv", "text\n" + "\n" * 100_000 + "pear\n"), training=False) == [("1", "pear", None)]


def test_a_small_text_is_split_by_each_delimiter_outside_quotes():
    assert delimited.split_cells('a,"b;c"\n  x,"y\nz,w\n') == {
        ",": [["a", "b;c"], ["x", "y"], ["z", "w"]],
        "": [['a,"b;c"'], ['  x,"y'], ["z,w"]],
    }
