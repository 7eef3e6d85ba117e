import json
import random

import pytest

from pipeline.reading.formats import json_lines


def test_numbers_stay_as_written(write, read):
    lines = '{"id": 1.10, "text": 5, "path": [1.10, 7]}\n{"id": 12345678901234567890123, "text": NaN}\n'
    assert read(write("a.jsonl", lines)) == [("1.10", "5", ["1.10", "7"]), ("12345678901234567890123", "", None)]


@pytest.mark.parametrize("late", ['"id": 7.50', '"id": "007"', '"id": 99999999999999999999'])
def test_a_late_change_of_type_loses_nothing(write, read, late):
    lines = "".join(f'{{"id": {number + 1000}, "text": "2024-01-01"}}\n' for number in range(200))
    rows = read(write("a.jsonl", f'{lines}{{{late}, "text": "b"}}\n'), training=False)
    assert (rows[0], rows[-1][0]) == (("1000", "2024-01-01", None), late[6:].strip('"'))


def test_the_first_label_may_come_late(write, read):
    rows = read(write("a.jsonl", '{"text": "a"}\n' * 5000 + '{"label": "A > B", "text": "b"}\n'))
    assert rows[-2:] == [("5000", "a", None), ("5001", "b", ["A", "B"])]


@pytest.mark.parametrize("text", ['{"text": {"0": "a", "1": "b"}}', '{"text": ["a", "b"], "label": ["A", "B"]}'])
def test_a_table_stored_by_columns_is_not_taken_for_one_row(write, refusal, text):
    assert "an object for each row" in refusal(write("a.json", text), training=False)


def test_half_an_emoji_does_not_stop_the_file(write, read):
    assert read(write("a.jsonl", '{"text": "tea\\ud83d cup"}\n'), training=False)[0][1] == "tea? cup"


def test_comments_and_fences_are_passed_over(write, read):
    assert read(write("a.jsonl", '```jsonl\n// May\n{"text": "# a"}\n```'), training=False) == [("1", "# a", None)]


@pytest.mark.parametrize(
    "bad",
    ['{"text": "a}', '{"text": "a",}', "{'text': 'a'}", '"a"', "null", "[1]", '{"text":' * 10**5],
    ids=lambda bad: bad[:16],
)
def test_a_bad_row_is_refused_with_its_line(write, refusal, bad):
    assert "line 3:" in refusal(write("a.jsonl", f'{{"text": "a"}}\n\n{bad}\n{{"text": "b"}}\n'), training=False)


def test_whatever_the_json_module_writes_is_read_back(write, read, monkeypatch):
    rng = random.Random(0)
    for _ in range(60):
        monkeypatch.setattr(json_lines, "_BLOCK", rng.choice([1, 7, 100]))
        texts = ["".join(rng.choices('a茶🍵 {}[]",\n\\\0#', k=rng.randrange(30))) for _ in range(8)]
        records = [{"id": number, "text": text, "seen": True, "price": 1.5} for number, text in enumerate(texts)]
        style = {"ensure_ascii": rng.random() < 0.5, "indent": rng.choice([None, None, 1])}
        content = rng.choice([json.dumps(records, **style), "\n".join(json.dumps(each, **style) for each in records)])
        assert read(write("a.json", content), training=False) == [(str(n), text, None) for n, text in enumerate(texts)]


@pytest.mark.parametrize("depth", [900, 100_000])
def test_deep_nesting_is_a_clear_error(write, refusal, depth):
    path = write("a.jsonl", '{"text": "a", "more": ' + "[" * depth + "]" * depth + "}\n")
    assert "nested too deeply" in refusal(path, training=False, keep_columns=("more",))
