import csv
import random
import re
from pathlib import Path

import jieba.finalseg
import pytest

from pipeline.stage1_tokenise import Tokeniser, choose_tokeniser
from pipeline.stage1_tokenise.chinese import DEFAULT_FREQUENCY, word_frequencies
from pipeline.stage1_tokenise.rules import current_rules
from tests.stage1_tokenise.words import words_of

ROOT = Path(__file__).parents[2]
USER_WORDS = ("云朵蛋糕卷\t100\tn", "Pro版手机壳,nz", "韩冰 0", "火锅 0")


@pytest.fixture(scope="module")
def runs():
    """The sample's runs of Han characters, and random ones, which the hidden Markov model must cut."""
    with (ROOT / "corpora/chtc/train.tsv").open(encoding="utf-8") as file:
        texts = [row["text"] for row in csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)]
    real = re.findall("[\u4e00-\u9fa5]+", " ".join(texts))
    rng = random.Random(0)
    alphabet = [*"".join(real[:300]), *map(chr, range(0x9F00, 0x9FD6))]
    runs = real + ["".join(rng.choices(alphabet, k=rng.randint(1, 12))) for _ in range(2000)]
    return [run for run in runs if run == run.translate(current_rules().replacements)]


@pytest.mark.parametrize("kind", ["compiled", "reference"])
def test_the_words_are_jiebas(kind, runs):
    plain_jieba, found = jieba.Tokenizer(), words_of(choose_tokeniser(kind)(runs))
    assert len(runs) > 5000
    # jieba's dictionary has a few words, such as 芒果乾, only in Traditional characters.
    assert [run for i, run in enumerate(runs) if found[i] != plain_jieba.lcut(run) and "干" not in run] == []


@pytest.mark.parametrize("kind", ["compiled", "reference"])
def test_a_user_dictionary_serves_its_user_alone(kind):
    text = ["买云朵蛋糕卷，PRO版手机壳，韩冰说，火锅"]
    before = ["买", "云朵", "蛋糕", "卷", "pro", "版", "手机", "壳", "韩冰", "说", "火锅"]
    after = ["买", "云朵蛋糕卷", "pro版手机壳", "韩", "冰", "说", "火", "锅"]
    assert words_of(choose_tokeniser(kind, user_words=USER_WORDS)(text))[0] == after
    assert words_of(choose_tokeniser(kind)(text))[0] == before
    assert not jieba.finalseg.Force_Split_Words


@pytest.mark.parametrize("kind", ["compiled", "reference"])
def test_dictionaries_are_folded_as_texts_are(kind):
    assert words_of(choose_tokeniser(kind)(["乾隆的著作"]))[0] == ["干隆", "的", "着作"]
    assert words_of(choose_tokeniser(kind, user_words=("雲朵蛋糕捲",))(["买云朵蛋糕卷"]))[0] == ["买", "云朵蛋糕卷"]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("云朵 12 n", {"云朵": 12}),
        ("云朵\t12\tn", {"云朵": 12}),
        ('\ufeff"云朵",2.5,n', {"云朵": 3}),
        ("云朵，0", {"云朵": 0}),
        ("云朵 nz", {"云朵": DEFAULT_FREQUENCY}),
        ("云朵、Ｔ恤衫", {"云朵": DEFAULT_FREQUENCY, "t恤衫": DEFAULT_FREQUENCY}),
        ("word,frequency", {}),
    ],
)
def test_lines_of_a_user_dictionary(line, expected):
    assert word_frequencies([line], current_rules()) == expected


def test_lines_without_effect_are_reported(caplog):
    choose_tokeniser("compiled", user_words=("云朵", "iPhone 5"))
    assert not caplog.records
    choose_tokeniser("compiled", user_words=("云朵", "阿·凡达", "wi-fi"))
    assert "2 of its lines, such as '阿·凡达'" in caplog.text
    choose_tokeniser("compiled", "en", ("云朵",))
    assert "--language en" in caplog.text


def test_jieba_never_sees_a_long_run(monkeypatch):
    seen = []
    monkeypatch.setattr(jieba.Tokenizer, "cut", lambda self, text: seen.append(text) or [text])
    assert "".join(words_of(choose_tokeniser("reference")(["哈" * 100_000]))[0]) == "哈" * 100_000
    assert max(map(len, seen)) == 1000


def test_the_compiled_segmenter_takes_a_long_run():
    assert "".join(words_of(Tokeniser()(["的了" * 100_000]))[0]) == "的了" * 100_000
