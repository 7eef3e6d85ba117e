import pytest

from pipeline.reading.corpus import open_corpus
from pipeline.reading.files import find_files
from pipeline.reading.options import ReadOptions
from pipeline.reading.scan import open_parts
from pipeline.reading.understanding import understand


def lines(path, **options):
    return open_corpus(path, ReadOptions(**options)).understanding


def test_the_columns_the_separator_and_one_label(write):
    path = write(
        "a.csv", "SKU,Title,Body (HTML),category\n1,pears,ripe,Food\n2,nuts,salted,Food/Nuts\n3,a,b,Food/Tea\n"
    )
    assert lines(path) == [
        "text from 'Title', 'Body (HTML)'; label from 'category'; id from 'SKU'; encoding utf-8",
        "the label 'Food/Nuts' is ['Food', 'Nuts']; '/' separates names",
    ]


@pytest.mark.parametrize(("header", "cells"), [("path", "Food » Nuts"), ("level_1,level_2", "Food,Nuts")])
def test_a_separator_is_named_only_where_there_is_one(write, header, cells):
    line = lines(write("a.csv", f"text,{header}\nnuts,{cells}\n"))[-1]
    assert line.partition("; ")[2] == ("'»' separates names" if header == "path" else "")


def test_several_labels(write):
    path = write("a.csv", "text,label\na,Food > Nuts; Toys > Kites\n")
    assert lines(path, label_separator=";", multi_label=True)[-1].endswith(
        "is ['Food', 'Nuts'] and ['Toys', 'Kites']; '>' separates names; ';' separates labels"
    )


def test_unread_columns_that_hold_text_are_named(write):
    rows = [
        f"t,A,sweet ripe pears {n},新鲜的苹果每天送货{n},Pear,http://a/b/{n},2024-01-0{n},in stock for now\n"
        for n in range(1, 4)
    ]
    path = write("a.csv", "text,label,blurb,卖点,name,url,day,status\n" + "".join(rows))
    assert lines(path)[1].startswith("left out, though like text: 'blurb', '卖点', 'name' (")


def test_files_that_are_read_differently_are_told_apart(write, tmp_path):
    for name, content in (("a.csv", "text\npear\n"), ("b.csv", "text,price\nnut,1\n"), ("c.txt", "kite\n")):
        write(name, content)
    assert understand(open_parts(find_files([tmp_path]), ReadOptions())) == [
        "a.csv: text from 'text'; no label column; rows numbered as ids; encoding utf-8",
        "c.txt: each line is a document, labelled by any __label__ marks; encoding utf-8",
    ]
