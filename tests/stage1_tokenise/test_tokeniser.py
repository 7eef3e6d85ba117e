import csv
import re
from pathlib import Path

import numpy as np
import pytest
from nltk.tokenize import wordpunct_tokenize
from xxhash import xxh3_64_intdigest

from pipeline.stage1_tokenise import Tokeniser, chinese, choose_tokeniser, tokeniser
from pipeline.stage1_tokenise.english import stems
from pipeline.stage1_tokenise.normalise import BOUNDARY

ROOT = Path(__file__).parents[2]


def words(text, **options):
    return Tokeniser(**options)([text]).of(0)


@pytest.mark.parametrize("segmenter", ["rjieba", "jieba"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ＵＳＢ３", ["usb3"]),
        ("新款USB充电器 cables", ["新款", "usb", "充电器", "cables"]),
        ("纯棉T恤", ["纯棉", "t恤"]),
        ("茶，书", ["茶", "书"]),
        ("電腦 电脑", ["電腦", "电脑"]),
        ("tea🍵cup ❤️", ["tea", "cup"]),
        ("tea\x00cup\x1fpot", ["tea", "cup", "pot"]),
        ("<p class='x'>tea &amp; cake</p>", ["tea", "cake"]),
        ("if a <b and c> d, mail <name@host>", ["if", "a", "b", "and", "c", "d", "mail", "name", "host"]),
        ("咖啡 Café Straße", ["咖啡", "café", "strasse"]),
        ("bad\ud800half", ["bad", "half"]),
        ("?!……  ", []),
        ("", []),
    ],
)
def test_words(segmenter, text, expected):
    assert words(text, segmenter=segmenter) == expected


def test_rjieba_agrees_with_jieba_on_pure_han():
    with (ROOT / "corpora/chtc/train.tsv").open(encoding="utf-8") as file:
        texts = [row["text"] for row in csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)]
    runs = re.findall("[\u4e00-\u9fa5]+", " ".join(texts))
    assert len(runs) > 3000
    assert chinese.segment(runs, "rjieba", ()) == chinese.segment(runs, "jieba", ())


def test_english_words_and_stems_are_nltks():
    prose = " ".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs").glob("*.md"))
    prose = re.sub(r"[^a-zA-Z0-9 .,;'()-]", " ", prose)
    found = words(prose)
    assert found == [word.lower() for word in wordpunct_tokenize(prose) if word.isalnum()]
    assert len(set(found)) > 1000
    assert stems(sorted(set(found)), "pystemmer") == stems(sorted(set(found)), "nltk")


def test_forms_of_a_word_share_a_key_unless_the_language_is_chinese():
    def n_keys(language):
        return len(set(choose_tokeniser("compiled", language)(["cable Cables cabled"]).stem_keys))

    assert (n_keys(None), n_keys("en"), n_keys("zh")) == (1, 1, 3)


def test_remembered_stems_are_those_of_the_stemmer(monkeypatch):
    monkeypatch.setattr(tokeniser, "MAX_REMEMBERED", 20)
    random = np.random.default_rng(0)
    pool = [first + ending for first in ("walk", "cabl", "hop", "rat", "火") for ending in ("", "s", "ed", "ing", "er")]
    for stemmer in random.choice(["pystemmer", "none"], 60).tolist():
        tokens = Tokeniser(stemmer=stemmer)([" ".join(random.choice(pool, 5))])
        assert tokens.stem_keys.tolist() == [xxh3_64_intdigest(stem.encode()) for stem in stems(tokens.words, stemmer)]


def test_a_users_word_stays_whole_for_that_user_alone():
    own = choose_tokeniser("compiled", user_words=("云朵蛋糕卷 100",))
    assert own.segmenter == "jieba"
    assert own(["买云朵蛋糕卷"]).of(0) == ["买", "云朵蛋糕卷"]
    assert "云朵蛋糕卷" not in words("买云朵蛋糕卷", segmenter="jieba")


def test_the_segmenter_never_sees_a_long_run(monkeypatch):
    seen = []
    monkeypatch.setattr(chinese, "_load", lambda *_: lambda text: seen.append(text) or [text])
    assert "".join(words("哈" * 100_000)) == "哈" * 100_000
    assert max(map(len, seen[0].split(BOUNDARY))) == 300


def test_a_texts_words_do_not_depend_on_its_neighbours():
    random = np.random.default_rng(0)
    texts = ["".join(random.choice(list("ab ß火锅电影,Ｔ恤\n\x1f\0🍵1"), size)) for size in random.integers(0, 12, 200)]
    together = Tokeniser()(texts)
    assert [together.of(i) for i in range(len(texts))] == [words(text) for text in texts]
