import pytest

from pipeline.training.category_documents import category_documents
from pipeline.tree.taxonomy import Taxonomy


def names_as_read(names, **details):
    tree = Taxonomy(names, **details)
    return category_documents(tree, [(name,) for name in names])[0]


@pytest.mark.parametrize(
    "codes",
    [
        ["0", "1", "2"],
        ["3.1.4", "3.2", "-1"],
        ["A01B", "C07D"],
        ["CWE-79", "CWE-89"],
        ["LABEL_0", "LABEL_1"],
        ["Class 1", "Class 2"],
        ["A", "B", "C"],
        ["http://example.org/topic/12", "http://example.org/topic#13"],
    ],
)
def test_a_code_is_not_a_word(codes):
    assert names_as_read(codes) == []


def test_a_name_that_only_looks_like_a_code_is_kept():
    names = ["MP3", "3D printers", "Windows 11", "Kites", "Nuts", "Pears", "Puzzles"]
    assert names_as_read(names) == names


def test_the_code_before_a_name_is_left_out():
    assert names_as_read(["01-手术器械", "02 Fruit", "(3.1) Nuts"]) == ["手术器械", "Fruit", "Nuts"]
    assert names_as_read(["XY Fruit", "Nuts"], codes={"XY Fruit": "XY"}) == ["Fruit", "Nuts"]


def test_joined_words_are_split():
    names = ["dried_fruit", "BookRestaurant", "PDFReader", "iPhone"]
    assert names_as_read(names) == ["dried fruit", "Book Restaurant", "PDF Reader", "iPhone"]


def test_only_a_cold_start_adds_ancestors_and_descriptions():
    fruit, nuts, coded, bare = ("Food", "Fruit"), ("Food", "Nuts"), ("Food", "7"), ("Food", "8")
    descriptions = {fruit: "pears", nuts: "almonds", coded: "bread"}
    tree = Taxonomy([fruit, nuts, coded, bare], descriptions=descriptions)
    assert category_documents(tree, [fruit, coded]) == (["Fruit"], [fruit])
    texts, owners = category_documents(tree, [nuts, coded, bare], cold_start=True)
    assert list(zip(texts, owners, strict=True)) == [
        ("Nuts", nuts),
        ("Food Nuts", nuts),
        ("almonds", nuts),
        ("Food", coded),
        ("bread", coded),
    ]
