import json
import random
import unicodedata
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pyarrow as pa
import pytest
from nltk.stem.porter import PorterStemmer
from nltk.tokenize import RegexpTokenizer, wordpunct_tokenize
from xxhash import xxh3_64_intdigest

from pipeline.stage1_tokenise import Tokeniser, choose_tokeniser, english, tokens
from pipeline.stage1_tokenise.characters import as_text, folded
from pipeline.stage1_tokenise.normalise import normalise
from pipeline.stage1_tokenise.rules import Rules, current_rules
from tests.stage1_tokenise.words import words_of

TOKENISERS = {
    "compiled": choose_tokeniser("compiled"),
    "reference": choose_tokeniser("reference"),
}
OLD = {"segmenter": "compiled", "stemmer": "pystemmer", "user_words": [], "probes": {}}
AWKWARD = "aZ 09-_ßİǰ½…ＴΣς火锅电影,恤\n\x1f\0🍵\u0301\u0323ｶﾞかナ한\u1100\u1161कि<b>&;\U00020000"


def random_texts(n, longest, seed=0):
    rng = random.Random(seed)
    return ["".join(rng.choices(AWKWARD, k=rng.randrange(longest))) for _ in range(n)]


def words(tokeniser, texts):
    return words_of(tokeniser(texts))


@pytest.mark.parametrize("name", TOKENISERS)
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ＵＳＢ３", ["usb3"]),
        ("新款USB充电器 cables", ["新款", "usb", "充电器", "cables"]),
        ("纯棉T恤", ["纯棉", "t恤"]),
        ("茶，书", ["茶", "书"]),
        ("電腦 电脑", ["电脑", "电脑"]),
        ("tea🍵cup ❤️", ["tea", "🍵", "cup", "❤"]),
        ("tea\x00cup\x1fpot", ["tea", "cup", "pot"]),
        ("<p class='x'>tea &amp; cake</p>", ["tea", "cake"]),
        ("if a <b and c> d, mail <name>", ["if", "a", "b", "and", "c", "d", "mail", "name"]),
        ("咖啡 Cafe\u0301 Straße", ["咖啡", "café", "strasse"]),
        ("हिन्दी किताब", ["हिन्दी", "किताब"]),
        ("bad\ud800half", ["bad", "half"]),
        ("?!……  ", []),
        ("", []),
    ],
)
def test_words(name, text, expected):
    assert words(TOKENISERS[name], [text]) == [expected]


@pytest.mark.parametrize("name", TOKENISERS)
def test_no_texts_give_no_words(name):
    assert TOKENISERS[name]([]).words == []


def test_a_word_ends_where_its_script_changes_but_not_in_format_1():
    texts = ["スピーカーをmuteして", "iPhone을 샀다"]
    assert words(Tokeniser(), texts) == [["スピーカー", "を", "mute", "して"], ["iphone", "을", "샀다"]]
    format_1 = Tokeniser.from_json(OLD | {"version": 1, "segmenter": "rjieba"})
    assert words(format_1, texts) == [["スピーカーをmuteして"], ["iphone을", "샀다"]]


def test_a_record_of_version_2_gets_none_of_the_later_rules():
    text = "電視 上 海 car\u00adpet C++ 👍 <style>p</style> 555-010-7788 ann@host"
    old = Tokeniser.from_json(OLD | {"version": 2})
    expected = ["電視", "上", "海", "car", "pet", "c", "p", "555", "010", "7788", "ann", "host"]
    assert words(old, [text]) == words(Tokeniser.from_json(old.to_json()), [text]) == [expected]


def test_a_stored_tokeniser_reads_by_its_own_tables():
    stored = Tokeniser(rules=Rules(replaced="電雷|\u00ad", emoji="§")).to_json()
    assert words(Tokeniser.from_json(stored), ["電 視 a\u00adb § 👍"]) == [["雷", "視", "ab", "§"]]


def test_the_table_folds_as_python_does():
    alone = [chr(code_point) for code_point in range(0x3400)] + list(map(chr, range(0xF900, 0x10000)))
    texts = [*alone, *(f"e{each}" for each in alone), "".join(alone[:38]) * 9, *random_texts(500, 150)]
    texts.append("".join(character for character in alone[:128] if character not in "<&") * 2)
    rules = replace(current_rules(), steps=("markup",))
    code_points, _, offsets = folded(texts, rules)
    found = [as_text(code_points[start : end - 1]) for start, end in pairwise(offsets)]
    single = {old: new for old, new in rules.replacements.items() if len(new) <= 1}
    assert found == [normalise(text, rules).casefold().translate(single) for text in texts]


def test_many_marks_reach_python_already_in_order(monkeypatch):
    """Python sorts marks by insertion, so its work is the number of pairs that are out of order."""
    real, seen = unicodedata.normalize, []
    text = "a" + "\u0301\u0323\u0f73\uff9e" * 200 + " z"
    monkeypatch.setattr(unicodedata, "normalize", lambda form, text: seen.append(text) or real(form, text))
    assert normalise(text, current_rules()) == real("NFKC", text)
    assert unicodedata.is_normalized("NFKD", max(seen, key=len))
    monkeypatch.undo()
    assert len(words(Tokeniser(), ["x" + "\u0301\u0323" * 40_000])[0][0]) == 80_001


def test_the_compiled_tokeniser_gives_the_references_tokens():
    texts = random_texts(1500, 30)
    ours, theirs = TOKENISERS["compiled"](texts), TOKENISERS["reference"](texts)
    assert ours.words == theirs.words and len(ours.words) > 1000
    assert np.array_equal(ours.spans, theirs.spans) and np.array_equal(ours.stem_keys, theirs.stem_keys)


def test_english_words_and_stems_are_nltks():
    roots = ["rel", "hop", "agr", "bled", "condit", "gener", "cabl", "fil", "plaster", "happ", "Controll", "x2"]
    endings = ["", "s", "ies", "eed", "ed", "ing", "y", "ation", "al", "ize", "ous", "ful", "ness", "ement", "e", "abl"]
    rng = random.Random(0)
    prose = "".join(
        "".join(parts) + rng.choice([" ", ". ", "-", "'", " ("]) for parts in product(roots, endings, endings)
    )
    expected = [word.lower() for word in wordpunct_tokenize(prose) if word.isalnum()]
    found = Tokeniser()([prose])
    assert words_of(found)[0] == expected and len(found.words) > 2500
    stem = PorterStemmer(PorterStemmer.ORIGINAL_ALGORITHM).stem
    stems = [stem(word) if word.isalpha() else word for word in found.words]
    assert found.stem_keys.tolist() == [xxh3_64_intdigest(each.encode()) for each in stems]


def test_the_stemmers_differ_on_rare_double_consonants():
    assert english.stems(["trekking", "hopping"], "nltk") == ["trek", "hop"]
    assert english.stems(["trekking", "hopping"], "pystemmer") == ["trekk", "hop"]


def test_the_reference_takes_its_words_from_nltk(monkeypatch):
    monkeypatch.setattr(RegexpTokenizer, "span_tokenize", lambda self, text: [(1, 4)])
    assert words(TOKENISERS["reference"], ["spears"]) == [["pea"]]


def test_forms_of_a_word_share_a_key_unless_the_language_is_chinese():
    def n_keys(language):
        return len(set(choose_tokeniser("compiled", language)(["cable Cables cabled"]).stem_keys))

    assert (n_keys(None), n_keys("en"), n_keys("zh")) == (1, 1, 3)


def test_remembered_stems_are_those_of_the_stemmer(monkeypatch):
    monkeypatch.setattr(tokens, "MAX_REMEMBERED", 20)
    rng = random.Random(0)
    pool = [root + ending for root in ("walk", "cabl", "hop", "rat", "火") for ending in ("", "s", "ed", "ing", "er")]
    for stemmer in rng.choices(["pystemmer", "none"], k=60):
        found = Tokeniser(stemmer=stemmer)([" ".join(rng.choices(pool, k=5))])
        stems = english.stems(found.words, stemmer)
        assert found.stem_keys.tolist() == [xxh3_64_intdigest(stem.encode()) for stem in stems]


@pytest.mark.parametrize("name", TOKENISERS)
def test_a_texts_words_do_not_depend_on_its_neighbours(name):
    texts = random_texts(150, 12)
    assert words(TOKENISERS[name], texts) == [words(TOKENISERS[name], [text])[0] for text in texts]


def test_arrow_arrays_are_read_as_lists_are():
    texts = random_texts(50, 20)
    for kind in (pa.string(), pa.large_string()):
        assert words(Tokeniser(), pa.array(texts, kind)[7:30]) == words(Tokeniser(), texts[7:30])


def test_han_tokens_are_counted():
    assert Tokeniser()(["火锅 hot pot", "火锅套餐"]).n_han_tokens == 3


@pytest.mark.parametrize("tokeniser", [*TOKENISERS.values(), Tokeniser("characters", "none", ("云朵 3",))])
def test_a_stored_tokeniser_comes_back_without_a_warning(tokeniser, caplog):
    assert Tokeniser.from_json(json.loads(json.dumps(tokeniser.to_json()))) == tokeniser
    assert not caplog.records


def test_another_version_of_a_library_is_noticed(monkeypatch, caplog):
    stored = Tokeniser("jieba").to_json()
    with monkeypatch.context() as patch:
        patch.setattr("jieba.Tokenizer.cut", lambda self, text: list(text))
        Tokeniser.from_json(stored)
    assert "jieba gives other words" in caplog.text and "PyStemmer" not in caplog.text
    monkeypatch.setattr(tokens, "MAX_REMEMBERED", -1)
    monkeypatch.setattr(tokens, "_of_thread", type("Memory", (), {})())
    monkeypatch.setattr(tokens, "stems", lambda words, stemmer: words)
    Tokeniser.from_json(stored)
    assert "PyStemmer gives other words" in caplog.text


@pytest.mark.parametrize(
    "change",
    [{"version": 4}, {"rules": {"steps": ["x"]}}, {"segmenter": "rjieba"}, {"stemmer": "x"}, {"user_words": [1]}],
)
def test_an_unknown_tokeniser_is_refused(change):
    with pytest.raises(ValueError, match="tokeniser"):
        Tokeniser.from_json(Tokeniser().to_json(with_han=False) | change)
