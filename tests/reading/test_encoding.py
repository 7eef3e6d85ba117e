import pytest

from pipeline.errors import InputError
from pipeline.reading.corpus import open_corpus
from pipeline.reading.encoding import detect_encoding
from pipeline.reading.locating import BUNDLED
from pipeline.reading.options import ReadOptions

TABLE = "id,text,label\n1,红烧牛肉面，两人份,美食\n2,新款USB充电器,数码\n"
ROWS = [("1", "红烧牛肉面，两人份", ["美食"]), ("2", "新款USB充电器", ["数码"])]


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "gb18030"])
def test_usual_encodings_need_no_flag(write, read, encoding, mark):
    assert read(write("a.csv", mark + TABLE, encoding)) == ROWS
    assert read(write("a.jsonl", mark + '{"text": "茶叶"}\n', encoding), training=False) == [("1", "茶叶", None)]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_unmarked_utf16_of_chinese_alone(write, read, encoding):
    lines = ["一份上好的红烧牛肉面不加辣", "周末双人温泉套票", "上门保洁三小时"]
    assert [row[1] for row in read(write("a.txt", "\n".join(lines), encoding), training=False)] == lines


@pytest.mark.parametrize("word", ["茶", "联通", "𠮷野家", "好🍵", "T恤"])
def test_gb18030_after_a_megabyte_of_ascii(write, read, word):
    filler = f"{'plain words ' * 100},A\n" * 1000
    assert read(write("a.csv", f"text,label\n{filler}{word},B\n", "gb18030"))[-1] == ("1001", word, ["B"])


def test_short_adverts_are_recognised_one_by_one(write):
    lines = (BUNDLED / "chtc" / "train.tsv").read_text("utf-8").splitlines()[1::4]
    for text in (line.split("\t")[1] for line in lines):
        for encoding in ("utf-8", "gb18030"):
            path = write("a.txt", text, encoding)
            assert path.read_text(detect_encoding(path)) == text


def test_a_remembered_encoding_yields_to_unicode(write, read):
    recalled = {"encoding": "cp1253", "recalled": {"encoding"}}
    for encoding in ("cp1253", "utf-8", "utf-16"):
        assert read(write("a.csv", "text,label\nμήλα,A\n", encoding), **recalled)[0][1] == "μήλα"


@pytest.mark.parametrize("text", ["café", "£5 ±2 °C", "größe", "58 µm", "чай", "tea\0cup"])
def test_a_little_utf8_is_not_mistaken(write, read, text):
    assert read(write("a.csv", f"text,label\n{text},A\n"))[0][1] == text


@pytest.mark.parametrize(
    "text", ["é", "£5", "à", "cafés", "Conceição", "Größe", "€5 für die Größe", "it’s “début” – régime"]
)
def test_one_western_word_is_not_taken_for_gbk(write, read, text):
    path = write("a.csv", "text,label\n" + "plain words,A\n" * 50 + f"a letter about {text},A\n", "cp1252")
    assert read(path)[-1][1] == f"a letter about {text}"
    assert open_corpus(path, ReadOptions()).understanding[0].endswith("encoding cp1252")


@pytest.mark.parametrize("tail", [b"3,\xff,A\n", "3,茶,A\n".encode("gbk"), "3,茶".encode()[:-1]])
@pytest.mark.parametrize("n_rows", [20, 1000])
def test_damaged_utf8_is_refused_with_its_line(write, refusal, tail, n_rows):
    lines = (BUNDLED / "chtc" / "train.tsv").read_bytes().splitlines(keepends=True)[:n_rows]
    message = refusal(write("a.tsv", b"".join(lines) + tail))
    assert f"line {len(lines) + 1:,}" in message and "--encoding" in message


def test_one_very_long_line_is_still_utf8(write):
    assert detect_encoding(write("a.txt", "哈" * 1_000_000)) == "utf-8"


@pytest.mark.parametrize("options", [{"encoding": "klingon"}, {"encoding": "hex"}, {"delimiter": ""}])
def test_impossible_options_are_refused(options):
    with pytest.raises(InputError, match=f"--{next(iter(options))}"):
        ReadOptions(**options)


@pytest.mark.parametrize("given", [None, "gbk", "cp936"])
def test_the_euro_sign_of_windows_gbk(write, read, given):
    content = "text\n进口奶酪每公斤售价".encode("gbk") + b"\x8012\n" + "個".encode("gbk") + b"\x82\x80\n"
    assert [text for _, text, _ in read(write("a.csv", content), False, encoding=given)] == [
        "进口奶酪每公斤售价€12",
        "個個",
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("新款筆記型電腦，限時優惠免運費", "big5"),
        ("무선 청소기와 전기 주전자를 할인합니다", "cp949"),
        ("新鮮なりんごを毎日お届けします", "cp932"),
        ("Свежие яблоки и груши с доставкой на дом", "cp1251"),
        ("Свежие яблоки и груши с доставкой на дом", "koi8-r"),
        ("Φρέσκα μήλα και αχλάδια με παράδοση στο σπίτι", "cp1253"),
        ("תפוחים ואגסים טריים עם משלוח עד הבית", "cp1255"),
        ("تفاح طازج مع خدمة التوصيل إلى المنزل", "cp1256"),
        ("ผลไม้สดส่งถึงบ้านทุกวัน", "cp874"),
        ("轻度抑郁", "gbk"),
        ("咖哩雞食譜", "big5"),
    ],
)
def test_scripts_are_not_taken_for_one_another(write, read, text, encoding):
    assert read(write("a.csv", f"text\n{text}\n", encoding), training=False)[0][1] == text


def test_a_small_file_that_is_cut_inside_a_character_is_refused(write, refusal):
    assert "line 4: not valid utf-8" in refusal(write("a.csv", (TABLE + "3,茶").encode()[:-1]))


def test_one_bad_byte_does_not_turn_western_utf8_into_windows_1252(write, refusal):
    assert "line 22" in refusal(write("a.csv", ("text,label\n" + "Größe,A\n" * 20).encode() + b"caf\xe9s,A\n"))
