"""Every folder of ../shared/cases gives the result that its README asks for."""

import pytest

from pipeline.errors import InputError
from pipeline.reading.corpus import open_corpus
from pipeline.reading.files import find_files
from pipeline.reading.options import ReadOptions
from pipeline.reading.scan import open_parts

TREE = {"Food > Fruit", "Food > Nuts", "Toys > Kites", "Toys > Puzzles"}
CHINESE_TREE = {"食品 > 水果", "食品 > 坚果", "玩具 > 风筝", "玩具 > 拼图"}
CHINESE_LEAVES = {"水果", "坚果", "风筝", "拼图"}
URIS = {f"<http://example.org/subject/{name}>" for name in ("fruit", "nuts", "kites", "puzzles")}

# A folder's options, and what it must give: its labels, its first ids or texts, its sizes, or words of an error.
CASES = {
    "woo-parent-and-child": ({}, {"labels": TREE}),
    "paddle-ancestors": ({"path_separator": "##"}, {"labels": CHINESE_TREE}),
    "fasttext-glued-labels": ({}, {"error": "--multi-label"}),
    "doccano-two-labels-list": ({}, {"error": "--multi-label"}),
    "one-hot-labels": ({}, {"error": "--multi-label"}),
    "separator-hashes-unnoticed": ({}, {"labels": CHINESE_TREE}),
    "separator-double-dash": ({"path_separator": "--"}, {"labels": TREE}),
    "separator-flag-ignored-in-list": ({"path_separator": "##"}, {"labels": TREE}),
    "spark-partition-level": ({}, {"labels": TREE}),
    "hf-classlabel-names": ({}, {"labels": TREE}),
    "uri-labels": ({}, {"labels": URIS}),
    "label-studio-taxonomy": ({"label_columns": ("taxonomy",)}, {"labels": TREE}),
    "codes-and-titles-tree": ({}, {"labels": {"Food > Fruit", "Food > Other", "Toys > Kites", "Toys > Other"}}),
    "shopify-taxonomy-file": ({}, {"labels": TREE}),
    "tier-columns-tree": ({}, {"labels": TREE}),
    "float-codes": ({}, {"labels": {"1110", "1120", "2110", "2120"}}),
    "r-na-cells": ({}, {"labels": {"Food > Fruit", "Food > Nuts", "Toys"}}),
    "woo-escapes": ({}, {"labels": TREE - {"Food > Nuts"} | {"Food > Nuts, Seeds"}, "words": {"almonds"}}),
    "pandas-index-id": ({}, {"ids": ["1001", "1002"]}),
    "uuid-id": ({}, {"ids": ["b4e5a0ab-9bf3-406b-8f9a-8146f33b4517", "2d3eabbe-7c4a-4570-aed3-fc646abffa17"]}),
    "chinese-date-cells": ({"text_columns": ("a", "b", "c")}, {"texts": ["\n".join(["2025-01-01"] * 3)]}),
    "formatted-codes": ({}, {"ids": ["SKU-0007"], "labels": {"01-01"}}),
    "shopify-body-html": ({"label_columns": ("Type",)}, {"words": {"Amber", "<p>ripe"}}),
    "traditional-header": ({}, {"words": {"新鮮蘋果"}}),
    "hf-test-split-trained-on": ({}, {"labels": TREE, "n_rows": 8, "n_test": 4}),
    "spark-csv-escape-multiline": ({}, {"ids": ["1", "2"]}),
    "fasttext-like-header": ({}, {"n_rows": 40}),
    "strict-workbook": ({}, {"n_rows": 2}),
    "empty-fill-workbook": ({}, {"n_rows": 2}),
    "html-named-xls": ({}, {"error": "HTML"}),
    "headerless-tsv": ({"label_columns": ("1",), "text_columns": ("2",)}, {"labels": CHINESE_LEAVES, "n_rows": 8}),
    "long-delimiter": ({"delimiter": "_!_"}, {"labels": CHINESE_LEAVES}),
    "zipped-csv": ({}, {"labels": TREE}),
    "bzip2-level-1": ({}, {"labels": TREE}),
    "gbk-euro": ({}, {"words": {"进口奶酪每公斤售价€12"}}),
    "korean-as-gbk": ({}, {"words": {"신선한", "사과"}}),
}
PREDICTED = ("spark-csv-escape-multiline", "html-named-xls", "chinese-date-cells")


def column(parts, name):
    return [value for part in parts for batch in part.batches() for value in getattr(batch, name).to_pylist()]


def outcome(folder, options):
    (data,) = (path for path in folder.iterdir() if path.stem not in ("tree", "train"))
    chosen = ReadOptions(**options, taxonomy=next(folder.glob("tree.*"), None))
    if folder.name in PREDICTED:
        parts, test = open_parts(find_files([data]), chosen), []
    else:
        corpus = open_corpus(data, chosen)
        parts, test = corpus.train, corpus.test
    return {
        "labels": {" > ".join(path) for path in column(parts, "paths") if path},
        "ids": column(parts, "ids"),
        "texts": column(parts, "texts"),
        "words": set(" ".join(column(parts, "texts")).split()),
        "n_rows": len(column(parts, "ids")),
        "n_test": len(column(test, "ids")),
    }


def test_no_case_is_missing(shared):
    assert {path.name for path in (shared / "cases").iterdir() if path.is_dir()} == set(CASES)


@pytest.mark.parametrize("name", CASES)
def test_the_right_result(shared, name):
    options, wanted = CASES[name]
    if "error" in wanted:
        with pytest.raises(InputError, match=wanted["error"]):
            outcome(shared / "cases" / name, options)
        return
    found = outcome(shared / "cases" / name, options)
    found["words"] &= wanted.get("words", set())
    assert {key: found[key] for key in wanted} == wanted
