"""Files without a header, whose columns go by their numbers."""

import pytest

BY_NUMBER = {"label_columns": ("1",), "text_columns": ("2",)}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.txt", "Food\tpears, ripe\nToys\tkite, red\n"),
        ("a.csv", 'Food,"pears, ripe"\nToys,"kite, red"\n'),
        ("a.csv", "\nFood;pears, ripe\nToys;kite, red\n"),
        ("a", "Food|pears, ripe|x|y\nToys|kite, red|x|y"),
    ],
)
def test_the_delimiter_is_found_from_the_rows(write, read, caplog, name, text):
    assert read(write(name, text), **BY_NUMBER) == [("1", "pears, ripe", ["Food"]), ("2", "kite, red", ["Toys"])]
    assert not caplog.records


def test_rows_that_look_like_headers_are_data(write, read):
    assert len(read(write("a.tsv", "1\ttitle\n1\t2\n2\tkite\n"), **BY_NUMBER)) == 3
    assert len(read(write("a.tsv", "2\tpears\n1\tkite\n"), False, text_columns=("2",))) == 2


def test_numbers_that_the_header_has_are_names(write, read):
    assert read(write("a.csv", "0,1,2\nx,Food,pears\n"), **BY_NUMBER) == [("1", "pears", ["Food"])]
    assert read(write("a.csv", "2,label\npears,Food\n"), text_columns=("2",)) == [("1", "pears", ["Food"])]


def test_an_evident_header_is_not_learnt(write, read, caplog):
    assert read(write("a.csv", "label,text\nFood,pears\n"), **BY_NUMBER) == [("1", "pears", ["Food"])]
    assert "line 1 is a header" in caplog.text


def test_a_number_past_the_last_column_is_an_error(write, refusal):
    for name in ("a.csv", "a.txt"):
        assert "'3'" in refusal(write(name, "Food\tpears\n"), training=False, text_columns=("3",))


def test_a_model_of_numbered_columns_reads_files_like_its_own_and_others(write, read):
    def texts(name, content):
        return [
            text for _, text, _ in read(write(name, content), False, text_columns=("2",), recalled={"text_columns"})
        ]

    assert texts("a.txt", "7\tpears\n8\tkite\n") == ["pears", "kite"]
    with pytest.raises(ValueError, match="--text-column"):
        texts("a.csv", "text,price\npears,2\n")
    assert texts("a.txt", "pears, ripe\nkite, red\n") == ["pears, ripe", "kite, red"]
