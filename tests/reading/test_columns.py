import json

import pandas as pd
import pytest

from pipeline.reading.corpus import open_corpus
from pipeline.reading.labels.declared import NO_LIMIT, within_nodes
from pipeline.reading.options import ReadOptions
from pipeline.tree.taxonomy import Taxonomy


@pytest.mark.parametrize(
    "header",
    [
        "id,title,body,level_1,level_2",
        "ID,Subject,Text,Level 1,Level 2",
        "编号,标题,正文,一级分类,二级分类",
        "序号,商品名称,描述,大类,小类",
        "ｉｄ,headline,content,category,Sub-Category",
        "doc_id,name,description,cat1,cat2",
        "編號,商品名稱,內容,一級分類,二級分類",
        "id,name,description,Tier 1,Tier 2",
    ],
)
def test_usual_names(write, read, header):
    assert read(write("a.csv", f"{header}\n9,pear,ripe,Food,A/B\n8,,kite,Toys,\n")) == [
        ("9", "pear\nripe", ["Food", "A/B"]),
        ("8", "kite", ["Toys"]),
    ]


def test_levels_go_by_their_number(write, read):
    assert read(write("a.csv", "三级分类,text,一级分类,二级分类\nc,t,a,b\n")) == [("1", "t", ["a", "b", "c"])]


def test_named_columns_are_taken_in_the_order_given(write, read):
    path = write("a.csv", "Stock list\nx,y,Key No,p,q,text\n1,2,3,4,5,6\n")
    rows = read(path, text_columns=("y", "X"), label_columns=("q", "p"), id_column="key_no")
    assert rows == [("3", "2\n1", ["5", "4"])]


@pytest.mark.parametrize(
    ("header", "flag"),
    [
        ("content,description,label", "--text-column"),
        ("text,Text,label", "--text-column"),
        ("a,b,label", "--text-column"),
        ("text,path,label", "--label-column"),
        ("text,level_1,level_3", "--label-column"),
        ("text,a,b", "--label-column"),
        ("text,id,ID", "--id-column"),
    ],
)
def test_doubt_names_the_flag_that_settles_it(write, refusal, header, flag):
    assert flag in refusal(write("a.csv", f"{header}\n1,2,3\n"))


@pytest.mark.parametrize("option", ["text_columns", "label_columns", "keep_columns"])
def test_a_misspelt_column_gets_a_hint(write, refusal, option):
    assert "did you mean 'price'" in refusal(write("a.csv", "text,label,price\na,A,1\n"), **{option: ("prise",)})


def test_prediction_goes_on_without_labels(write, read, caplog):
    assert read(write("a.csv", "text\na\n"), False, label_columns=("kind",)) == [("1", "a", None)]
    assert not caplog.records
    assert read(write("a.csv", "text,path,label\na,b,c\n"), False) == [("1", "a", None)]
    assert "--label-column" in caplog.text


def recalling(**remembered):
    return vars(ReadOptions().recalling(remembered))


def test_a_model_remembers_every_option_and_the_text_columns(write, read):
    options = ReadOptions(label_columns=("gold",), id_column="key", path_separator=".", delimiter="^")
    corpus = open_corpus(write("a.csv", "key^title^gold\nk^pears^Food.Fruit\n"), options)
    later = recalling(**json.loads(json.dumps(corpus.remembered())))
    assert ReadOptions(**later).given() == ReadOptions()
    for gap in "^,":
        path = write("b.csv", "id,category,text,Title,key,gold\n1,no,no,kite,j,Toys.Kites\n".replace(",", gap))
        assert read(path, **later) == [("j", "kite", ["Toys", "Kites"])]
    assert ReadOptions(id_column="").recalling(corpus.remembered()).id_column == ""


def test_a_remembered_column_that_is_missing_is_never_guessed(write, read, refusal):
    path = write("a.csv", "Stock list\nid,title,content,category\n7,pears,ripe,Food\n")
    assert "text column 'brand'" in refusal(path, False, **recalling(text_columns=["title", "brand"]))
    assert "--text-column" in refusal(path, False, **recalling(text_columns=["blurb"]))
    assert "--id-column" in refusal(path, False, **recalling(id_column="key"))
    assert "label column 'gold'" in refusal(path, **recalling(label_columns=["gold"]))
    assert read(path, False, id_column="")[0][0] == "1"
    assert read(path, False, **recalling(label_columns=["gold"])) == [("7", "pears\nripe", None)]


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet"])
@pytest.mark.parametrize("cells", [["Food > 7", " ", None], [["Food", "7"], [], None], [["Food > 7"], [""], None]])
def test_the_within_column_may_hold_paths_or_lists(tmp_path, batches, name, cells):
    frame = pd.DataFrame({"text": list("abc"), "category": cells})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_json(tmp_path / "a.jsonl", orient="records", lines=True)
    (batch,) = batches(tmp_path / name, False, within_column="category")
    tree = Taxonomy(["Food > 7", "Food > 8"])
    nodes = within_nodes(batch.within, tree, None, None, str)
    assert nodes.tolist() == [tree.branch_numbers["Food", "7"], NO_LIMIT, NO_LIMIT]
    assert batch.labels.null_count == 3


def test_the_within_column_is_no_text_and_no_label_but_may_be_an_upper_level(write, read, refusal):
    def row(header, within):
        return read(write("a.csv", f"{header}\na,b,c\n"), False, within_column=within)[0][1:]

    assert row("subject,body,label", "subject") == ("b", ["c"])
    assert row("text,category,label", "category") == ("a", ["c"])
    assert row("text,level_1,price", "level_1") == ("a", None)
    assert row("text,level_1,level_2", "level_1") == ("a", ["b", "c"])
    for name in ("a.csv", "a.txt"):
        assert "--within-column" in refusal(write(name, "text\na\n"), False, within_column="shelf")


@pytest.mark.parametrize(
    ("header", "text"),
    [
        ("Title,Body (HTML),c", "a\nb"),
        ("title,body_html,c", "a\nb"),
        ("标题（必填）,內容,c", "a\nb"),
        ("Title,Title (SEO),Description", "a\nc"),
        ("title,Description [en],Description [de]", "a"),
        ("text,Title (old),c", "a"),
    ],
)
def test_a_remark_after_a_name_counts_unless_a_plain_name_is_there(write, read, header, text):
    assert read(write("a.csv", f"{header}\na,b,c\n"), training=False)[0][1] == text


@pytest.mark.parametrize("name", ["a.jsonl", "a.parquet", "a.csv"])
def test_a_dotted_name_reaches_a_nested_field(tmp_path, batches, refusal, name):
    fields = {"key": "007", "in": {"text": "pears", "path": ["Food", "Fruit"]}, "top": "Food", "price": 2}
    frame = pd.DataFrame({"f": [fields, None, {"in": {"text": "kite"}}], "a.b": list("xyz")})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_json(tmp_path / "a.jsonl", orient="records", lines=True)
    frame.assign(f=frame.f.map(json.dumps)).to_csv(tmp_path / "a.csv", index=False)
    named = {"label_columns": ("f.in.path",), "id_column": "f.key", "within_column": "f.top"}
    (batch,) = batches(tmp_path / name, text_columns=("f.in.text", "a.b"), keep_columns=("f.price",), **named)
    assert batch.texts.to_pylist() == ["pears\nx", "y", "kite\nz"]
    assert batch.paths.to_pylist() == [["Food", "Fruit"], None, None]
    assert (batch.ids.to_pylist(), batch.within.to_pylist()) == (["007", "2", "3"], ["Food", None, None])
    assert batch.kept["f.price"].to_pylist() == [2 if name == "a.parquet" else "2", None, None]
    assert "no column 'f.in.txet'" in refusal(tmp_path / name, False, text_columns=("f.in.txet",))


def test_a_dotted_name_goes_through_a_list_of_objects(tmp_path, read):
    frame = pd.DataFrame({"text": ["a"], "answers": [{"label": [{"value": "Food > Fruit", "by": "u1"}]}]})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_json(tmp_path / "a.json", orient="records")
    for name in ("a.parquet", "a.json"):
        assert read(tmp_path / name, label_columns=("answers.label.value",)) == [("1", "a", ["Food", "Fruit"])]
