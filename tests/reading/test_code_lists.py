"""Lists laid out as statistical offices and buyers publish them. The rows are model-written."""

import json
import random
import re
import shlex

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.reading.options import ReadOptions
from pipeline.reading.taxonomies.codes import DoubtfulCodesError, parents_by_code
from pipeline.reading.taxonomies.declared import declared_taxonomy, describe_taxonomy
from pipeline.tree.taxonomy import joined


def load(path, *options):
    columns = tuple(tuple(option.split("=", 1)) for option in options)
    return declared_taxonomy(ReadOptions(taxonomy=path, taxonomy_columns=columns))


def coded(tree):
    return {code: joined(path) for path, code in tree.codes.items()}


def advice(path):
    """The first options that the refusal of a file names."""
    with pytest.raises(InputError) as caught:
        load(path)
    words = shlex.split(re.search(r"(?: --taxonomy-column (?:'[^']*'|[^\s,;]+))+", str(caught.value))[0])
    return words[1::2]


LISTS = {
    "sections": 'Code,Description\nA,Land\n01,Crops\n011,Grain\n0111,Rice\nB,Mines\nC,Works\n10,Meals\n101,"Meat"',
    "lines.txt": "A Land\n01 Crops\n011 Grain\n0111 Rice\nC Works\n10 Meals",
    "prefixed sections": "code,title\nA,Land\nC,Works\nA01,Crops\nC10,Meals\nA011,Grain\nA0111,Rice",
    "roman chapters": "code,name\nI,Land\nA00-A09,Crops\nA00,Grain\nA00.1,Rice\nII,Works\nI10,Meals",
    "ranges in ranges": "code,name\nA00-B99,Land\nA00-A09,Crops\nA00,Grain\nA001,Rice\nA15-A19,Trees\nA15,Oaks",
    "a serial column": "Seq. No.,2022 Trade US   Code,2022 Trade US Title\n1,31-33,Land\n2,321,Crops\n3,3211,Grain\n"
    "4,32111,Rice\n5,11,Works\n6,111,Meals\nNote: these are all the rows,,",
    "change marks": "Our structure\nChange Indicator,Trade Code,Trade Title\n"
    ",11,Land\n*,111,Crops\n,1111,Grain\n**,11111,Rice",
    "parents and levels": "Order,Level,Code,Parent,Description,This item includes\n7,1,A,,Land,x\n8,2,01,A,Crops,\n"
    "9,3,01.1,01,Grain,\n10,4,01.11,01.1,Rice,",
    "levels by digits": "section,hscode,description,parent,level\nI,01,Crops,T,2\nI,0101,Grain,01,4\n"
    "I,010121,Rice,0101,6\nT,T,Land,T,5",
    "moving dots": "code,name\nI,Land\n01,Crops\n01.01,Grain\n0101.21,Rice\n0101.29,Rye",
    "check digits": "CODE,EN\n30000000-9,Land\n30100000-0,Crops\n30110000-3,Grain\n30111100-0,Rice\n30200000-1,Trees",
    "floats": "code,name\n1.0,Land\n11.0,Crops\n111.0,Grain\n1111.0,Rice",
    "lost zeros": "code,name\n3000000-1,Land\n3100000-2,Crops\n3110000-5,Grain\n3111000-2,Rice\n30000000-9,Works",
    "pairs of digits": "Code,Title\n10000000,Land\n10100000,Crops\n10110000,Trees\n10101500,Grain\n10101510,Rye\n"
    "10101511,Rice\n11000000,Works",
    "keys": "Key,Parent key,Code,Title\n7,,A,Land\n8,7,10,Crops\n9,8,44,Grain\n3,9,45,Rice",
    "bare code columns": "Version,Segment,Segment Title,Segment Definition,Family,Family Title,Class,Class Title,"
    "Commodity,Commodity Title\nv1,10,Land,x,,,,,,\nv1,10,Land,x,1010,Crops,101015,Grain,10101501,Rice",
    "bottom first": "Commodity,Commodity Name,Class,Class Name,Family,Family Name,Segment,Segment Name\n"
    "4,Rice,3,Grain,2,Crops,1,Land\n5,Rye,3,Grain,2,Crops,1,Land",
    "numbered pairs": "一级编码,一级名称,二级编码,二级名称,三级编码,三级名称,四级编码,四级名称\n"
    "1,Land,2,Crops,3,Grain,4,Rice",
    "a staircase": "门类,大类,中类,小类,类别名称,说明\n"
    "A,,,,Land,\n,01,,,Crops,\n,,011,,Grain,\n,,,0111,Rice,x\n,,012,0120,Beans,",
    "two header rows": "代码,,,,类别名称,说明\n门类,大类,中类,小类,,\n"
    "A,,,,Land,\n,01,,,Crops,\n,,011,,Grain,\n,,,0111,Rice,",
    "filled steps": "section,division,group,class,description\n"
    "A,,,,Land\nA,01,,,Crops\nA,01,011,,Grain\nA,01,011,0111,Rice",
    "paths of ids": "id,path,name\n5,/5/,Land\n7,/5/7/,Crops\n2,/5/7/2/,Grain\n9,/5/7/2/9/,Rice",
    "rows without codes": "code,level,name\n01,0,Land\n0101,1,Crops\n,2,Grain\n010121,3,Rice\n0102,1,Trees\n,2,Grain",
    "a quoted tab": 'code,name,description\n1,Land,"a\tb"\n11,Crops,"c\td"\n111,Grain,"e\tf"\n1111,Rice,"name\tcode"',
}


@pytest.mark.parametrize("name", LISTS)
def test_a_published_layout_gives_its_tree(write, name):
    tree = load(write(name if "." in name else "t.csv", LISTS[name]))
    assert ("Land", "Crops", "Grain", "Rice") in tree.codes
    assert not any(re.search(r"\d", name) for path in tree.paths for name in path)


def test_a_few_paths_among_nested_codes_are_no_titles(write):
    assert coded(load(write("t.csv", "01,Land\n011,Land > Crops\n02,Works")))["011"] == "Land > Crops"


def test_a_tab_in_quotes_needs_no_header(write):
    assert coded(load(write("t.csv", '1,"Land\tuse"\n11,"Crops\tsown"'))) == {
        "1": "Land\tuse",
        "11": "Land\tuse > Crops\tsown",
    }


@pytest.mark.parametrize(
    "text",
    [
        "CODE,EN,FR\n1,Land,Terre\n11,Crops,Cultures\n12,Trees,Arbres",
        "Kod,Namn\n1,Land\n11,Crops\n12,Trees",
        "SIC2007,Benennung\n1,Land\n11,Crops\n12,Trees",
        "NAICS22,Title\n1,Land\n11,Crops\n12,Trees",
        "code,name,Oberbegriff\na,Land,\nb,Crops,a\nc,Trees,a",
        "code,Benennung,description\n1,Land,all of it\n11,Crops,what is sown\n12,Trees,what is planted",
        "Department,Aisle\nLand,Crops\nLand,Trees",
        "id,name\n11,Land > Crops\n12,Land > Trees",
        "code,name,Wortlaut\n1,I,Land\n11,I,Crops\n12,I,Trees",
        "1,Land,x\n11,Crops,y\n12,Trees,",
        "id,name\n1,Land\n12,Trees\n11,Crops",
        '[{"id": "1", "name": {"en": "Land", "fr": "Terre"}, "children": '
        '[{"id": "2", "name": {"en": "Crops", "fr": "C"}},'
        '{"id": "3", "name": {"en": "Trees", "fr": "Arbres"}}]}]',
    ],
)
def test_a_doubtful_table_is_refused_with_the_options_that_read_it(write, text):
    path = write("t.csv", text)
    assert load(path, *advice(path)).leaf_paths == [("Land", "Crops"), ("Land", "Trees")]


def test_a_column_that_groups_the_rows_may_be_their_parents_or_not(write):
    path = write("t.csv", "CWE-ID,Name,Kind\n74,Use of I/O,Base\n79,A::B,Base\n576,../x,Class")
    assert coded(load(path, *advice(path))) == {"74": "Use of I/O", "79": "A::B", "576": "../x"}
    assert coded(load(path, "parent=Kind"))["576"] == "Class > ../x"


@pytest.mark.parametrize(
    "header",
    ["level 1,level 2,name,code", "Section,Division,Description,Code", "Area,category,subcategory,code", "X,Y,Z,"],
)
def test_a_level_is_not_lost_for_its_name(write, header):
    rows = ["Land,Crops,Rice,7", "Land,Crops,Rye,9", "Works,Meals,Meat,4"]
    path = write("t.csv", "\n".join([header, *(row if header[-1] != "," else row[:-2] for row in rows)]))
    assert list(map(joined, load(path, *advice(path)).leaf_paths)) == [row[:-2].replace(",", " > ") for row in rows]


def test_levels_of_unknown_names_may_hold_codes(write):
    path = write("t.csv", "Abschnitt,Abteilung,Titel\nA,,Land\n,01,Crops")
    assert coded(load(path, "level=Abschnitt", "level=Abteilung", "name=Titel")) == {"A": "Land", "01": "Land > Crops"}


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("code,parent,name,level\n1,,A a,1\n2,1,B b,2\n3,2,C c,2\n4,1,D d,2", [], "row 4 has the level 2"),
        ("code,name,level\n7,Land,1\n9,Works,1\n3,Crops,2\n4,Meals,2", [], "row 4 has the level 2"),
        ("code,name\n01,Crops\n10,Meals\nA,Land\nC,Works", [], "order of the rows"),
        ("code,name\n1,Land\n11,Crops\n,see also Trees", [], "row 4: .* no code"),
        ("level 1,level 2\nLand,Crops\nWorks,-", [], "the mark '-'"),
        ("Land,Crops,Rice\nLand,Crops,Rye", [], "level=1 --taxonomy-column level=2 --taxonomy-column level=3"),
        ('[{"id": 1, "name": "Land", "kinder": [{"id": 2, "name": "Crops"}]}]', [], "rename 'kinder'"),
        ('[{"name": "Land", "children": [{"children": [{"name": "Rice"}]}]}]', [], "row 2: it has children, but no"),
        ("name,notes\n,none yet", [], "no category"),
        ("en: Land\nfr: Terre\n\n< en:Land\nen: Crops", [], "not a taxonomy"),
        ("name,parent\nLand,\nCrops,7\nTrees,7", [], "no row of their own: '7'"),
        ("Land,all of it\nLand > Crops,what is sown\nLand > Trees,what is planted", [], "path=1"),
        ("code,name\n1,Land", ["name=title"], "no one column is called 'title'.*'code', 'name'"),
        ("code,name\n1,Land", ["label=name"], "no role 'label'"),
        ("code,name\n1,Land", ["name=name", "name=code"], "name twice"),
    ],
)
def test_no_tree_is_better_than_a_wrong_one(write, text, options, cause):
    with pytest.raises(InputError, match=cause):
        load(write("t.csv", text), *options)


LAND = {"id": "a", "name": "Land"}
CROPS = {"id": "b", "name": "Crops"}


@pytest.mark.parametrize(
    "value",
    [
        [LAND | {"children": [CROPS]}],
        LAND | {"subCategories": [CROPS]},
        {"version": 3, "data": {"categories": [LAND | {"kinder": [CROPS | {"kinder": []}]}]}},
        [LAND | {"child_ids": ["b"]}, CROPS],
        [CROPS | {"path": [LAND, CROPS]}],
        [LAND | {"parent": None}, CROPS | {"parent": LAND}],
    ],
)
def test_nested_json(write, value):
    assert coded(load(write("t.json", json.dumps(value, indent=1)))) == {"a": "Land", "b": "Land > Crops"}


@pytest.mark.parametrize(
    "value",
    [
        {"Land": {"Crops": ["Rice"], "Other": {}}, "Works": ["Other"]},
        [
            {"name": "Land", "children": [{"name": "Crops", "children": ["Rice"]}, "Other"]},
            {"name": "Works", "children": ["Other"]},
        ],
    ],
)
def test_nested_json_without_codes_keeps_namesakes_apart(write, value):
    tree = load(write("t.json", json.dumps(value)))
    assert list(map(joined, tree.leaf_paths)) == ["Land > Crops > Rice", "Land > Other", "Works > Other"]


def test_nested_records_in_parquet(tmp_path):
    pq.write_table(pa.Table.from_pylist([LAND | {"children": [CROPS]}]), tmp_path / "t.parquet")
    assert (
        describe_taxonomy(load(tmp_path / "t.parquet"))
        == "categories by level: 1, 1; one is Land > Crops, with the code b"
    )


SCHEMES = {
    "digits": (lambda steps: f"{steps[0]:02}" + "".join(map(str, steps[1:])), 9),
    "one dot": (lambda steps: (f"{steps[0]:02}." + "".join(map(str, steps[1:]))).rstrip("."), 9),
    "dots": (lambda steps: ".".join(map(str, steps)), 14),
    "pairs": (lambda steps: "".join(f"{step:02}" for step in steps), 14),
    "padded pairs": (lambda steps: "".join(f"{step:02}" for step in steps).ljust(8, "0"), 14),
    "padded digits": (lambda steps: (f"{steps[0]:02}" + "".join(map(str, steps[1:]))).ljust(8, "0"), 9),
    "checked": (
        lambda steps: (f"{steps[0]:02}" + "".join(map(str, steps[1:]))).ljust(8, "0") + f"-{sum(steps) % 10}",
        9,
    ),
}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("seed", range(10))
def test_the_codes_of_a_random_tree_give_that_tree(scheme, seed):
    write, most = SCHEMES[scheme]
    rng = random.Random(seed)
    nodes = [(top,) for top in range(1, rng.randint(2, 40))]
    for node in nodes:
        if len(node) < (4 if scheme == "padded digits" else 3 + seed % 2):
            nodes += [(*node, step) for step in range(1, rng.choice([1, 2, 3, 4, most]) + 1)]
    assert parents_by_code(list(map(write, sorted(nodes)))) == {write(n): write(n[:-1]) for n in nodes if len(n) > 1}


def test_chapters_with_rows_of_their_own_stand_above_nested_codes(write):
    path = write("t.csv", "part,code,name\nA,01,Crops\nA,011,Grain\nB,05,Coal\nA,A,Land\nB,B,Mines")
    assert coded(load(path, *advice(path)))["011"] == "Land > Crops > Grain"


def nested_or_none(codes):
    try:
        return parents_by_code(codes)
    except DoubtfulCodesError:
        return None


@pytest.mark.parametrize("order", [int, str, lambda code: code[::-1]])
def test_serial_numbers_with_gaps_never_nest(order):
    rng = random.Random(0)
    for _ in range(200):
        numbers = [
            *range(1, 10),
            *rng.sample(range(10, top := rng.choice([100, 300, 1000])), rng.randint(20, top - 20)),
        ]
        assert not nested_or_none(sorted(map(str, numbers), key=order))


@pytest.mark.parametrize("mark", ["", "."])
@pytest.mark.parametrize("has_sections", [False, True])
def test_codes_that_lost_their_zeros_give_their_tree_or_none(mark, has_sections):
    rng = random.Random(0)
    for _ in range(200):
        parents = {}
        for section, divisions in (("A", ["1", "2"]), ("C", ["10", *map(str, rng.sample(range(13, 20), 2))])):
            parents |= {section: None} if has_sections else {}
            for division in sorted(rng.sample(divisions, rng.randint(2, len(divisions)))):
                parents[division] = section if has_sections else None
                for group in (f"{division}{mark}{number}" for number in range(1, rng.randint(2, 3))):
                    parents |= {group: division, f"{group}1": group}
        assert nested_or_none(list(parents)) in (None, {code: parent for code, parent in parents.items() if parent})


@pytest.mark.parametrize(
    ("column", "cells", "top"),
    [
        ("chapter", "I I I II II", "I"),
        ("Teil", "1 1 1 2 2", "1"),
        ("part", "Land Land Land Works Works", "Land"),
        ("section", "A   B ", "A"),
    ],
)
def test_a_column_of_chapters_beside_nested_codes_is_not_lost(write, column, cells, top):
    rows = ["01,Crops", "011,Grain", "02,Trees", "10,Meals", "101,Meat"]
    lines = map(",".join, zip(cells.split(" "), rows, strict=True))
    path = write("t.csv", "\n".join([f"{column},code,name", *lines]))
    assert advice(path) == [f"level={column}"]
    found = coded(load(path, *advice(path)))
    assert (found["011"], found["02"]) == (f"{top} > Crops > Grain", f"{top} > Trees")
    assert coded(load(path, "level="))["011"] == "Crops > Grain"
    with pytest.raises(InputError, match="level above"):
        load(path, "name=name")


@pytest.mark.parametrize(
    "codes",
    [
        "1 2 3 12 57 103",
        "1 2 3 14 17 25 38",
        "1 2 3 11 21 29 31",
        "1 11 111 10 101",
        "1 11 111 13 131 1311",
        "11-0000 11-1000 11-1010 11-1011",
        "10000000 10100000 10110000",
    ],
)
def test_codes_that_could_nest_in_two_ways(codes):
    with pytest.raises(DoubtfulCodesError):
        parents_by_code(codes.split())


@pytest.mark.parametrize(
    ("file", "code", "depth", "name"),
    [
        ("cpv-levels-lost/cpv.csv", "03111100-3", 5, "Soya beans"),
        ("cpv-levels-lost/cpv.csv", "30111000-0", 4, "Word processors"),
        ("letter-sections/gb4754.csv", "0111", 4, "稻谷种植"),
        ("code-columns-one-name/gb4754.csv", "0111", 4, "稻谷种植"),
        ("hs-section-as-name/hs.csv", "010130", 4, "Asses; live"),
        ("hs-section-as-name/hs-renamed.csv", "010130", 4, "Asses; live"),
        ("marker-column-tree/structure.xls", "22111", 4, "Power Generation"),
        ("json-object-tree/categories.json", "c11", 2, "Speakers"),
    ],
)
def test_reported_lists(shared, file, code, depth, name):
    (path,) = (path for path, found in load(shared / "reports" / file).codes.items() if found == code)
    assert (len(path), path[-1]) == (depth, name)


def test_reported_files_that_are_refused(shared):
    path = shared / "reports" / "cwe-export" / "cwe.csv"
    assert coded(load(path, *advice(path)))["576"] == "EJB Bad Practices: Use of Java I/O"
    with pytest.raises(InputError, match="not a taxonomy"):
        load(shared / "reports" / "open-food-facts-tree" / "categories.txt")
