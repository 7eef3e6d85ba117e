import csv
import io
import json

import pyarrow.parquet as pq
import pytest

from pipeline.reading import scan


@pytest.fixture
def labelled(write):
    def labelled(*labels):
        file = io.StringIO()
        csv.writer(file).writerows([("text", "label"), *(("t", label) for label in labels)])
        return write("a.csv", file.getvalue())

    return labelled


@pytest.fixture
def paths(labelled, read):
    return lambda *labels, **options: [path for _, _, path in read(labelled(*labels), **options)]


@pytest.mark.parametrize(
    "label",
    [
        " Food  >  Fruit ",
        "Food>Fruit",
        "Food -> Fruit",
        "Food ＞ Fruit",
        "Food\u3000>\xa0Fruit\u200b",
        "Food > Fruit > ",
        '["Food", " Fruit"]',
        '["Food > Fruit"]',
        "['Food', 'Fruit']",
        "['Food' 'Fruit']",
        "('Food', 'Fruit', None)",
    ],
)
def test_spellings_of_one_label(paths, label):
    assert paths("Food > Fruit", label) == [["Food", "Fruit"]] * 2


def test_chains_ragged_depths_and_inner_labels_come_through_whole(paths):
    expected = [["Home", "Lamps", "Desk"], ["Gifts"], ["Food"], ["Food", "Fruit"], ["Food", "Fruit", "Pears"]]
    assert paths(*map("/".join, expected)) == expected


def test_an_accent_is_one_name_however_it_is_stored(paths):
    assert paths("Caf\xe9", "Cafe\u0301") == [["Café"]] * 2


@pytest.mark.parametrize("mark", [">", "/", " / ", "|", "::", "\\"])
def test_other_separators_are_detected(paths, mark):
    expected = [["Food", "Other"], ["Toys", "Other"], ["Food", "7", "Pears"], ["Gifts"]]
    assert paths(*(mark.join(path) for path in expected)) == expected


def test_the_separator_is_judged_on_the_whole_file(paths):
    assert paths(*["Gifts"] * 5000, "Food/Fruit", "Food/Nuts")[-1] == ["Food", "Nuts"]


@pytest.mark.parametrize(
    "expected",
    [
        [["Tech", "AC/DC adapters"], ["Tech", "TV >50in"], ["Code", "vector<int> use"]],
        [["AC/DC adapters"], ["Cables"], ["Age>65"], ["[misc]"], ["(none)"]],
        [["Food, drink", "Tea, coffee"], ["Law", "Crimes; trials", "Appeals"], ["Food, drink", "Law, order"]],
    ],
)
def test_punctuation_inside_names_is_kept(paths, expected):
    assert paths(*(" > ".join(path) for path in expected)) == expected


def test_levels_and_lists_are_never_split(write, read):
    levels = write("a.csv", "text,level_1,level_2\nt,Tech,AC/DC adapters\n")
    listed = write("a.jsonl", json.dumps({"text": "t", "path": ["Tech", "AC/DC adapters"]}))
    for path in (levels, listed):
        assert read(path, path_separator="/")[0][2] == ["Tech", "AC/DC adapters"]


@pytest.mark.parametrize("labels", [("AC/DC", "TCP/IP", "Cables"), ("Action|Comedy", "Comedy|Drama")])
def test_a_doubtful_separator_names_the_flag(labelled, refusal, paths, labels):
    assert "--path-separator" in refusal(labelled(*labels))
    assert paths(*labels, path_separator=" > ") == [[label] for label in labels]


def test_a_rare_slash_is_part_of_a_name_but_not_silently(paths, caplog):
    assert paths("Gifts", "Food/Fruit/Pears") == [["Gifts"], ["Food", "Fruit", "Pears"]]
    assert not caplog.records
    assert paths("Gifts", "Cables", "AC/DC adapters")[2] == ["AC/DC adapters"]
    assert "--path-separator" in caplog.text


@pytest.mark.parametrize("name", ["cve", "uscode", "regulations", "devices"])
def test_real_trees_survive_being_joined(shared, paths, name):
    column = pq.ParquetFile(shared / "corpora" / name / "test.parquet").read(["path"])["path"]
    expected = [[name.strip() for name in path] for path in sorted(set(map(tuple, column.to_pylist())))]
    assert paths(*map(" > ".join, expected)) == expected


def test_a_given_separator(paths):
    assert paths("a-b", "a - c", path_separator="-") == [["a", "b"], ["a", "c"]]


@pytest.mark.parametrize(
    "label",
    [
        "Food > Fruit; Toys > Kites",
        "Food > Fruit|Home > Lamps",
        "Food > Fruit, Food > Nuts",
        "Gifts,Cards",
        '["Food > Fruit", "Toys > Kites"]',
        '[["Food", "Fruit"], ["Toys"]]',
    ],
)
def test_several_labels_are_refused(labelled, refusal, label):
    message = refusal(labelled("Food > Fruit", "Gifts", "Cards", label))
    assert "row 4" in message and "several labels" in message


def test_lists_of_tags_are_not_taken_for_paths(labelled, refusal, paths, caplog):
    paths('["Food", "Other"]', '["Other"]', '["1", "2"]', '["2", "1"]')
    assert not caplog.records
    assert "--multi-label" in refusal(labelled('["Action", "Comedy"]', '["Comedy", "Action"]', '["Drama"]'))


@pytest.mark.parametrize(
    ("label", "cause"),
    [("Food > > Pears", "level 2"), ('["", "Fruit"]', "level 1"), (" > ".join("a" * 33), "32 levels")],
)
def test_a_bad_label_stops_training_but_not_prediction(labelled, refusal, paths, caplog, label, cause):
    message = refusal(labelled("Food > Nuts", label))
    assert "row 2" in message and cause in message
    assert paths("Food > Nuts", label, training=False) == [["Food", "Nuts"], None]
    assert ["row 2" in message for message in caplog.messages] == [True]


def test_too_many_categories(labelled, refusal, paths, monkeypatch):
    monkeypatch.setattr(scan, "MAX_CATEGORIES", 3)
    assert len(paths(*"abc", "")) == 4
    assert "limit of 3 categories" in refusal(labelled(*"abcde"))
    assert paths(*"abcde", training=False) == [None] * 5


def test_a_label_column_that_is_all_empty(labelled, refusal):
    assert "no row has a label" in refusal(labelled("", " "))


@pytest.mark.parametrize(("label", "remark"), [("Food > nan", "'nan'"), ("food > Nuts", "two categories")])
def test_odd_labels_are_kept_with_a_warning(paths, caplog, label, remark):
    assert paths("Food > Nuts", label)[1] == label.split(" > ")
    assert remark in caplog.text


@pytest.mark.parametrize("mark", ["##", "--", " &gt; ", "&gt;", "__", " // "])
def test_a_run_of_marks_or_an_entity_joins_names(paths, mark):
    expected = [["Food", "Fruit"], ["Food", "Nuts"], ["Toys", "Kites"]]
    assert paths(*map(mark.join, expected)) == expected
    assert paths(*(json.dumps([mark.join(path)]) for path in expected), path_separator=mark.strip()) == expected


@pytest.mark.parametrize(
    ("labels", "flag"),
    [
        (("rec.autos", "rec.sport", "sci.med"), "--path-separator='.'"),
        (("earn acq", "earn", "acq"), "--label-separator ' '"),
        (("a, sale", "b, sale", "a", "b"), "--label-separator"),
    ],
)
def test_a_weak_sign_of_another_reading_is_a_warning(paths, caplog, labels, flag):
    assert paths(*labels) == [[label] for label in labels]
    assert flag in caplog.text


def test_fasttexts_mark_in_a_table_is_no_separator(paths):
    assert paths("__label__a", "__label__b") == [["__label__a"], ["__label__b"]]


def test_escapes_are_undone(paths):
    assert paths(r"Food > Nuts\, Seeds", "Food > Fruit &amp; Veg") == [["Food", "Nuts, Seeds"], ["Food", "Fruit & Veg"]]
    assert paths("R&D > &amp;", "R&D > x")[0] == ["R&D", "&amp;"]


def test_a_list_as_a_database_prints_it(paths):
    assert paths("{Food,Fruit}", '{Food,"Nuts, seeds"}', "{Gifts}") == [
        ["Food", "Fruit"],
        ["Food", "Nuts, seeds"],
        ["Gifts"],
    ]


def test_a_uri_is_one_name(paths):
    uris = ["<http://e.org/subject/fruit>", "<http://e.org/subject/nuts>", "https://e.org/a/b"]
    assert paths(*uris) == [[uri] for uri in uris]


def test_an_annotation_tools_object_holds_a_path(paths):
    assert paths('[{"taxonomy": [["Food", "Fruit"]]}]', '{"choices": ["Gifts"]}') == [["Food", "Fruit"], ["Gifts"]]


def test_codes_that_became_floats_in_one_file_are_the_same_codes(paths):
    assert paths("1110", "1110.0", "1120.0") == [["1110"], ["1110"], ["1120"]]
    assert paths("1", "1.0", "1.1") == [["1"], ["1.0"], ["1.1"]]


def test_every_bad_label_is_listed_with_its_row(labelled, refusal):
    message = refusal(labelled("A > B", "A > > C", "A > B; D > E", "D > E", "D > > F"))
    assert all(part in message for part in ("row 2", "'A > B; D > E' (row 3) holds several", "'D > > F' (row 5)"))


def test_control_characters_do_not_reach_the_terminal(labelled, refusal):
    message = refusal(labelled("A > > \u202eC\x1b[2J"))
    assert r"\u202e" in message and message.isprintable()
