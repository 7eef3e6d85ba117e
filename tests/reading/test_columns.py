import pytest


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


def test_the_columns_of_training_are_preferred_where_they_exist(write, read):
    trained = {"trained_text_columns": ("blurb",)}
    assert read(write("a.csv", "text,Blurb\na,b\n"), False, **trained)[0][1] == "b"
    assert read(write("a.csv", "text,other\na,b\n"), False, **trained)[0][1] == "a"


def test_the_model_s_columns_are_read_all_and_alone(write, read, refusal, caplog):
    trained = {"trained_text_columns": ("title", "brand")}
    assert read(write("a.csv", "brand,description,title\nb,d,t\n"), False, **trained)[0][1] == "t\nb"
    assert "no 'title'" in refusal(write("a.csv", "Stock list\nbrand,price\nb,1\n"), False, **trained)
    assert not caplog.records
    assert read(write("a.csv", "content\nc\n"), False, **trained)[0][1] == "c"
    assert "trained on 'title', 'brand'" in caplog.text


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
