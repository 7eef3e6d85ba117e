"""The same words, written another way, give the same terms."""

import csv
import random
import unicodedata

import pytest

from pipeline import Categoriser
from pipeline.stage1_tokenise import choose_tokeniser
from pipeline.stage2_features.counts import count_terms
from pipeline.stage2_features.terms import ACCENTED_WORD, term_kinds
from scripts.rewritings import REWRITINGS
from tests.stage1_tokenise.words import words_of

KINDS = ["compiled", "reference"]
PIECES = [
    *("液晶电视", "汉语词典", "头发干燥", "面条里面", "了解", "看着", "一次性导尿管", "台湾", "茶", "书", "T恤", "3件"),
    *("carpets", "Refunded", "C++", "A-", "R&D", "a<b", "Größe", "cafés", "đổi trả", "Kraków", "ἄλφα", "ёлка", "👍"),
    *("138-0013-8000", "ann.lee@example.org", "スピーカーを", "스피커를", "हिन्दी", "…"),
]


def terms(kind, texts, without=None):
    counts = count_terms(choose_tokeniser(kind)(texts))
    rows = (zip(counts.keys[row.indices], row.data, strict=True) for row in counts.matrix)
    return [{key: n for key, n in row if term_kinds(key) != without} for row in rows]


def words(kind, text):
    return " ".join(words_of(choose_tokeniser(kind)([text]))[0])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", REWRITINGS)
def test_a_rewriting_leaves_the_terms_unchanged(kind, name):
    rng = random.Random(0)
    texts = [
        "".join(piece + rng.choice([" ", "，", ", ", "。"]) for piece in rng.sample(PIECES, 5)) for _ in range(200)
    ]
    if name == "Simplified":
        texts = list(map(REWRITINGS["Traditional"], texts))
    rewritten = list(map(REWRITINGS[name], texts))
    assert sum(map(str.__ne__, texts, rewritten)) > 100
    without = ACCENTED_WORD if name == "no accents" else None
    assert terms(kind, rewritten) == terms(kind, texts, without)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("text", "same"),
    [
        ("新 款 U S B 充 电 器", "新款USB充电器"),
        ("新款 USB\u3000充电器", "新款USB充电器"),
        ("上.海.地.铁 上★海", "上海地铁上海"),
        ("衞生 綫 裏", "卫生线里"),
        ("\ufeffcar\u2060pet\u200e car&shy;pet car&ZeroWidthSpace;pet car<wbr>pet", "carpet " * 4),
        ("car<b>pet</b><td>red</td><td>kite</td>", "carpet red kite"),
        ("<STYLE media='a>b'>p{}</STYLE><o:p>kite</o:p><!-- <p>old</p> -->", "kite"),
        ("&lt;p&gt;tea&amp;amp;cake&amp;nbsp;&lt;/p&gt;", "tea cake"),
        ("<![CDATA[red kite]]>", "red kite"),
        ("inject a <script> tag here", "inject a tag here"),
        ("<p>write to <ann@host></p>", "write to ann@host"),
        ("\x1b[1;32mRipe pears\x1b[0m", "ripe pears"),
        ("Lego™ cœur ٣٤", "lego coeur 34"),
        ("👍🏽 ❤️", "👍 ❤"),
        ("C♯ A−", "C# A-"),
        (unicodedata.normalize("NFD", "đổi trả"), "đổi trả"),
    ],
)
def test_texts_that_read_alike(kind, text, same):
    found, expected = terms(kind, [text, same])
    assert found == expected != {}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("C, C++, C#, C/C++ and C++11", "c c++ c# c c++ and c++ 11"),
        ("A A+ A- AB+ (O-) A-级 C++开发", "a a+ a- ab+ o- a- 级 c++ 开发"),
        ("a+b e-mail 1+ order# shoes+ PVC-管 so-- x#y", "a b e mail 1 order shoes pvc 管 so x y"),
        ("ok👍👍!", "ok 👍 👍"),
        ("茶，书、笔 上海-北京", "茶 书 笔 上海 北京"),
    ],
)
def test_signs_and_emoji(kind, text, expected):
    assert words(kind, text) == expected


@pytest.mark.parametrize(("text", "bare"), [("كِتَاب", "كتاب"), ("שָׁלוֹם", "שלום"), ("İzmir Søren", "izmir soren")])
def test_accents_only_add_terms(text, bare):
    accented, plain = terms("compiled", [text, bare])
    assert accented.items() > plain.items()


@pytest.mark.parametrize("recipe", ["accurate", "fast", "paper"])
def test_accents_tell_words_apart_where_the_text_has_them(recipe):
    labels = ["má", "mà", "mã", "đổi"]
    texts = [f"{word} {filler}" for word in labels for filler in ("one", "two", "three", "four")]
    model = Categoriser(recipe=recipe).fit(texts, [text.split()[0] for text in texts])
    assert list(model.predict([*labels, "doi"])) == [*labels, "đổi"]


def test_deeply_nested_markup_is_read():
    assert words("compiled", "<div><b id=1>" * 50_000 + "kite</div>") == "kite"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "case",
    [
        *("traditional-text", "spaced-chinese", "invisible-in-word", "html-style-block"),
        *("accents-left-off", "symbol-words", "emoji-only"),
    ],
)
def test_reported_cases(shared, kind, case):
    def read(name):
        with (shared / "reports" / case / name).open(encoding="utf-8") as file:
            return zip(*list(csv.reader(file))[1:], strict=True)

    texts, labels = read("new.csv")
    model = Categoriser(tokeniser=kind).fit(*map(list, read("train.csv")))
    assert list(model.predict(list(texts))) == list(labels)
