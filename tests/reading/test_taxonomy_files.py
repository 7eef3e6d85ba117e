import csv
import io
import re
import socket
import sys

import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.reading.options import ReadOptions
from pipeline.reading.taxonomies.codes import parents_by_code
from pipeline.reading.taxonomies.declared import declared_taxonomy
from pipeline.tree.taxonomy import as_path, joined

LEAVES = ["Food > Fruit", "Food > Other", "Toys > Kites", "Toys > Other"]
SKOS = "http://www.w3.org/2004/02/skos/core#"
RDF = f'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:s="{SKOS}">{{}}</rdf:RDF>'


@pytest.fixture
def tree(write):
    return lambda text, name="t.csv", **options: declared_taxonomy(ReadOptions(taxonomy=write(name, text), **options))


@pytest.fixture
def resolve(write, read):
    def resolve(taxonomy, *labels, **options):
        file = io.StringIO()
        csv.writer(file).writerows([("text", "label"), *(("t", label) for label in labels)])
        taxonomy = write("t.csv", taxonomy) if isinstance(taxonomy, str) else taxonomy
        return [joined(row[2]) for row in read(write("a.csv", file.getvalue()), taxonomy=taxonomy, **options)]

    return resolve


def leaves(taxonomy):
    return list(map(joined, taxonomy.leaf_paths))


CODED = {
    "ids.txt": "# v1\n11 - Food > Fruit\n19 - Food > Other\n21 - Toys > Kites\n29 - Toys > Other",
    "colons.txt": "11   : Food > Fruit\n19 : Food > Other\n21 : Toys > Kites\n29 : Toys > Other",
    "tiers.tsv": "Keys\t\tTiers\nUnique ID\tName\tTier 1\tTier 2\n11\tFruit\tFood\tFruit\n19\tOther\tFood\tOther\n"
    "21\tKites\tToys\tKites\n29\tOther\tToys\tOther",
    "parents.csv": "code,parent,name\n11,f,Fruit\nf,,Food\n19,f,Other\nt,,Toys\n21,t,Kites\n29,t,Other",
    "database.csv": "id,parent_id,category_code,title\n1,0,f,Food\n2,1.0,11,Fruit\n3,1,19,Other\n4,NULL,t,Toys\n"
    "5,4,21,Kites\n6,4,29,Other",
    "id-paths.csv": "id,parent_id,path,name\n1,0,1,Food\n11,1,1/11,Fruit\n19,1,1/19,Other\n2,0,2,Toys\n"
    "21,2,2/21,Kites\n29,2,2/29,Other",
    "named-parents.csv": "编码;名称;上级\n1;Food;\n11;Fruit;Food\n19;Other;Food\n2;Toys;\n21;Kites;Toys\n29;Other;Toys",
    "headerless.csv": "1,Food\n11,Fruit\n19,Other\n2,Toys\n21,Kites\n29,Other",
    "titles.csv": "2022 Trade Code,2022 Trade Title\n1,Food\n11,Fruit\n19,Other\n2,Toys\n21,Kites\n29,Other",
    "notes.csv": "Code,Description,Notes\n1,Food,x\n11,Fruit,\n19,Other,\n2,Toys,\n21,Kites,\n29,Other,",
    "bars.txt": "11|Food > Fruit\n19|Food > Other\n21|Toys > Kites\n29|Toys > Other",
    "last.tsv": "Food > Fruit\t11\nFood > Other\t19\nToys > Kites\t21\nToys > Other\t29",
    "titles.txt": "1 Food\n11 Fruit\n19 Other\n2 Toys\n21 Kites\n29 Other",
    "levels.csv": "Level,Code,Description\n1,A,Food\n2,11,Fruit\n2,19,Other\n1,B,Toys\n2,21,Kites\n2,29,Other",
    "pairs.csv": "Family Code,Family Title,Class Code,Class Title\n1,Food,11,Fruit\n1,Food,19,Other\n"
    "2,Toys,21,Kites\n2,Toys,29,Other",
    "a.jsonl": "\n".join(
        f'{{"id": {code}, "name": "{name}", "parent_id": {code[0] if code[1:] else "null"}}}'
        for code, name in map(str.split, ["1 Food", "11 Fruit", "19 Other", "2 Toys", "21 Kites", "29 Other"])
    ),
}


@pytest.mark.parametrize("name", CODED)
def test_forms_with_codes(tree, name):
    found = tree(CODED[name], name)
    assert leaves(found) == LEAVES
    assert [found.codes[path] for path in found.leaf_paths] == ["11", "19", "21", "29"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("t.csv", "parent,child\nFood,Fruit\nFruit,Pears\nToys,Kites"),
        ("t.csv", "category,parent\nFood,\nFruit,Food\nPears,Fruit\nKites,Toys"),
        ("t.txt", "Food\tFruit\nFruit\tPears\nToys\tKites"),
        ("t.csv", "Food,\nFruit,Food\nPears,Fruit\nToys,\nKites,Toys"),
        ("t.csv", "name,parent\nFruit,Food\nPears,Food > Fruit\nKites,Toys"),
        ("t.txt", "Food\n  Fruit\n    Pears\nToys\n  Kites"),
        ("t.txt", "Food\n\tFruit\n\t\tPears\nToys\n\tKites"),
        ("t.csv", "level 1,level 2,level 3\nFood,,\n,Fruit,Pears\nToys,Kites,"),
        ("t.csv", "path,name,note\nFood > Fruit > Pears,Pears,x\nToys > Kites,Kites,y"),
    ],
)
def test_forms_without_codes(tree, name, text):
    assert leaves(tree(text, name)) == ["Food > Fruit > Pears", "Toys > Kites"]


@pytest.mark.parametrize(
    ("codes", "expected"),
    [
        (
            "01 01.1 01.11 01.12 01.2 01.21",
            {"01.1": "01", "01.11": "01.1", "01.12": "01.1", "01.2": "01", "01.21": "01.2"},
        ),
        ("1. 1.1. 1.9. 1.10. 1.10.1.", {"1.1.": "1.", "1.9.": "1.", "1.10.": "1.", "1.10.1.": "1.10."}),
        ("11 111 31-33 311 321", {"111": "11", "311": "31-33", "321": "31-33"}),
        ("110000 110100 110101 100000 100100", {"110100": "110000", "110101": "110100", "100100": "100000"}),
        ("A AB AC B BA", {"AB": "A", "AC": "A", "BA": "B"}),
        ("1000 1100 1110 2000 2100", {"1100": "1000", "1110": "1100", "2100": "2000"}),
        (" ".join(map(str, range(1, 100))), {}),
        (" ".join(map(str, range(100, 130))), {}),
        ("20 22 77 79 89 119 200 787 862", {}),
    ],
)
def test_codes_nest_unless_they_are_serial_numbers(codes, expected):
    assert parents_by_code(codes.split()) == expected


def test_a_slash_in_a_title_is_not_a_separator(tree):
    assert leaves(tree("code,name\n1,Audio/Video\n11,TV/Radio\n12,Audio/Hifi"))[0] == "Audio/Video > Audio/Hifi"


def test_names_that_look_like_a_header_or_a_code(tree):
    for names in (["Children", "Food"], ["Parenting", "Toys"], ["1st grade > Maths", "2nd grade > Maths"]):
        assert leaves(tree("\n".join(names), "t.txt")) == names


def test_an_empty_parent_column_says_that_codes_do_not_nest(tree):
    assert leaves(tree("code,name,parent\n1,A,\n11,B,")) == ["A", "B"]


def test_a_path_of_codes_and_a_path_with_two_codes(resolve, caplog):
    assert set(resolve("code,path\n1,A\n2,A > B\n3,A > B", "1 > 2", "2", "3")) == {"A > B"}
    assert "has the codes 2 and 3" in caplog.text


def test_a_present_category_outranks_a_former_one(resolve):
    assert resolve("path,was\nA > B,\nA > C,A > B", "A > B") == ["A > B"]


def test_siblings_of_one_name_stay_apart(tree):
    assert leaves(tree("code,parent,name\n1,,A\n2,1,Other\n3,1,Other")) == ["A > Other (2)", "A > Other (3)"]


def test_descriptions_may_span_lines(tree):
    found = tree('path,description\nFood > Fruit,"pears,\nplums"\nFood,things to eat')
    assert found.descriptions == {("Food", "Fruit"): "pears,\nplums", ("Food",): "things to eat"}


@pytest.mark.parametrize(
    "text",
    [
        "parent,child\nFood,Hampers\nGifts,Hampers\nHampers,Large",
        "code,parent,name\n1,,Food\n2,,Gifts\n3,1;2,Hampers\n4,3,Large",
        "code,parent,name\n1,,Food\n2,,Gifts\n3,1,Hampers\n3,2,Hampers\n4,3,Large",
        "code,path\n3,Food > Hampers\n3,Gifts > Hampers\n4,Gifts > Hampers > Large",
        "code,parent,path\n1,,Food\n2,,Gifts\n3,1;2,Food > Hampers\n4,3,Food > Hampers > Large",
    ],
)
def test_a_category_with_several_parents_is_one_category(tree, resolve, text):
    assert tree(text).other_parents == {("Food", "Hampers"): [("Gifts",)]}
    labels = "Large", "Gifts > Hampers > Large", "Food > Hampers > Large", "Gifts; Large"
    assert set(resolve(text, *labels)) == {"Food > Hampers > Large"}


def test_case_and_the_marks_between_words_may_differ_but_not_silently(resolve, caplog):
    text = "path\nTech > Input/Output\nTech > C++\nTech > A-"
    assert resolve(text, "tech > Input-Output") == ["Tech > Input/Output"]
    assert "'Input-Output' is read as 'Input/Output'" in caplog.text
    for label in ("C#", "A"):
        with pytest.raises(InputError, match="is not in"):
            resolve(text, label)


def test_old_labels_follow_renames_moves_and_merges(resolve):
    text = (
        "code,path,was\n1,Groceries,Food\n11,Groceries > Fruit,\n12,Groceries > Nuts and seeds,Nuts;13\n"
        '21,Outdoors > Kites,Toys > Kites\n22,Outdoors > Balls,"31, 32"\n'
    )
    nuts = "Groceries > Nuts and seeds"
    expected = ["Groceries > Fruit", nuts, nuts, nuts, "Outdoors > Kites", "Outdoors > Balls"]
    assert resolve(text, "Food > Fruit", "Food > Nuts", "Nuts", "13", "Toys/Kites", "32") == expected


def test_the_label_of_a_split_category_stays_above_its_parts(resolve, caplog):
    assert resolve("path\nFood > Fruit > Pears\nFood > Fruit > Plums", "Food > Fruit") == ["Food > Fruit"]
    assert resolve("path,was\nFood > Pears,Food > Fruit\nFood > Plums,Food > Fruit", "Food > Fruit") == ["Food"]
    assert "--inner-labels partial" in caplog.text


def test_old_paths_follow_the_codes_that_a_model_knew(tree, resolve):
    old = tree("code,path,was\n11,Food > Fruit,Produce\n12,Food > Nuts,")
    new = "code,path\n11,Fresh > Orchard\n12,Food > Nuts"
    assert resolve(new, "Food > Fruit", "Produce", trained_taxonomy=old) == ["Fresh > Orchard"] * 2


def test_a_models_taxonomy_admits_a_new_path_but_no_unknown_code(tree, resolve, caplog):
    kept = tree("code,path\n11,Food > Fruit\n12,Food > Nuts")
    assert resolve(kept, "11", "12.0", "Toys > Kites") == ["Food > Fruit", "Food > Nuts", "Toys > Kites"]
    assert "new categories: 'Toys > Kites'" in caplog.text
    with pytest.raises(InputError, match="'13' is not in the model's taxonomy"):
        resolve(kept, "11", "13")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("t.csv", "parent,child\nTop,A\nA,B\nB,C\nC,A", "cycle (A > B > C > A|B > C > A > B|C > A > B > C)"),
        ("t.csv", "code,parent,name\n1,,A\n2,7,B\n3,8,C", r"'7' \(row 3\), '8' \(row 4\)"),
        ("t.csv", "parent,name,path\n,,Food > Nuts\nFood,Fruit,", "row 3: 'Fruit' has no path"),
        ("t.csv", "code,parent,name\n1,,A\n1,,B", "given to 'A' and 'B'"),
        ("t.csv", "parent,child\n" + "\n".join(f"n{n},n{n + 1}" for n in range(40)), "32 levels"),
        ("t.csv", "date,amount,customer\n2020-01-01,3,Ann\n2020-01-02,4,Bo", "--taxonomy-column"),
        ("t.csv", "id,price,weight\n1,3,4\n2,5,6", "--taxonomy-column"),
        ("t.txt", "This file says how the shop is run.\nIt has no categories in it at all.", "not a taxonomy"),
        ("t.yaml", "Food:\n  - Fruit\n  - Nuts", "not a taxonomy"),
        ("t.xml", '<?xml version="1.0"?>\n<tree><node name="Food"/></tree>', "not a taxonomy"),
        ("t.json", '{"01": "Food", "02": "Toys"}', "not a taxonomy"),
        ("t.json", '[{"name": "Food"', "not valid JSON"),
        ("t.jsonld", '{"@context": {}, "@graph": [{"@id": "a"}]}', "not a taxonomy"),
        ("t.csv", "id,text,label\n1,pears,Fruit\n2,plums,Fruit", "not a taxonomy"),
        ("t.ttl", "<http://e.org/a> <http://e.org/b> <http://e.org/c> .", "not a taxonomy"),
        ("t.ttl", "@prefix s: <http://e.org/> . s:a s:b", "not valid Turtle"),
        ("t.rdf", '<!DOCTYPE r [<!ENTITY a "aaaa">]>' + RDF.format("&a;"), "entities"),
    ],
    ids=lambda value: value[:20],
)
def test_files_that_are_refused(tree, name, text, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        tree(text, name)


TURTLE = f"""@prefix s: <{SKOS}> . @prefix : <http://e.org/> . @prefix owl: <http://www.w3.org/2002/07/owl#> .
:z a s:Concept; s:prefLabel "Essen"@de, "Food"@en .
:a a s:Concept; s:prefLabel "Gifts"@en; s:narrower :h .
:h a s:Concept; s:prefLabel "Körbe"@de, "Hampers"@en-GB; s:broader :z; s:notation "7"; s:definition "baskets"@en .
:old a s:Concept; s:prefLabel "Boxes"@en; owl:deprecated true; <http://purl.org/dc/terms/isReplacedBy> :h .
"""


def test_skos_in_turtle(write, tree, resolve):
    found = tree(TURTLE, "t.ttl")
    assert leaves(found) == ["Food > Hampers", "Gifts"] and found.other_parents == {("Food", "Hampers"): [("Gifts",)]}
    assert found.codes["Food", "Hampers"] == "http://e.org/h" and found.descriptions == {("Food", "Hampers"): "baskets"}
    labels = "http://e.org/h", "<http://e.org/h>", "7", "Körbe", "<http://e.org/old>"
    assert set(resolve(write("t.ttl", TURTLE), *labels)) == {"Food > Hampers"}


def test_skos_in_xml_opens_no_connection(tree, monkeypatch):
    opened = []
    monkeypatch.setattr(socket.socket, "connect", lambda _, address: opened.append(address))
    concepts = (
        '<s:Concept rdf:about="#f"><s:prefLabel>Food</s:prefLabel><s:narrower>'
        '<s:Concept rdf:about="#n"><s:prefLabel>Nuts &amp; seeds</s:prefLabel></s:Concept></s:narrower></s:Concept>'
    )
    found = tree('<!DOCTYPE rdf:RDF SYSTEM "http://127.0.0.1/a.dtd">' + RDF.format(concepts), "t.xml")
    assert found.codes == {("Food",): "#f", ("Food", "Nuts & seeds"): "#n"} and not opened


def test_skos_keeps_what_its_standard_means(write, tree, resolve):
    text = TURTLE + (
        ":old s:broader :a . :gone owl:deprecated true; s:broader :a; s:prefLabel 'Gone'@en .\n"
        ":k a s:Concept; s:prefLabel 'Kites'@en; s:broader :gone;\n"
        "s:notation '007'^^<http://www.w3.org/2001/XMLSchema#int> .\n"
        ":l a s:Concept; s:prefLabel 'Large'@en; s:broader :old .\n"
        ":scheme s:hasTopConcept :t . :t s:prefLabel 'Toys'@en ."
    )
    assert leaves(tree(text, "t.ttl")) == ["Food > Hampers > Large", "Gifts > Kites", "Toys"]
    assert resolve(write("t.ttl", text), "007", "7") == ["Gifts > Kites", "Food > Hampers"]


@pytest.mark.parametrize("link", ["<x> s:broader <{}> .", "<{}> s:narrower <x> ."])
def test_skos_parents_keep_the_order_of_the_file(tree, link):
    concepts = [f"<{name}> s:prefLabel '{name}' ." for name in "abcdefgx"]
    found = tree("\n".join([f"@prefix s: <{SKOS}> .", *concepts, *map(link.format, "dgaecfb")]), "t.ttl")
    assert found.other_parents == {("d", "x"): [(name,) for name in "gaecfb"]}


def test_skos_names_may_be_labels_of_their_own(tree):
    text = f"""@prefix s: <{SKOS}> . @prefix x: <http://www.w3.org/2008/05/skos-xl#> .
    <a> a s:Concept; x:prefLabel [x:literalForm "Food"@en]; <http://www.w3.org/2000/01/rdf-schema#label> "a1" ."""
    assert leaves(tree(text, "t.ttl")) == ["Food"]


def test_skos_names_are_in_one_script(tree):
    text = f"""@prefix s: <{SKOS}> .
    <a> a s:Concept; s:prefLabel "書籍"@zh-Hant, "书籍"@zh-Hans .
    <b> a s:Concept; s:prefLabel "电器"@zh-CN, "電器"@zh-TW ."""
    assert leaves(tree(text, "t.ttl")) == ["书籍", "电器"]


@pytest.mark.parametrize(("encoding", "name"), [("ISO-8859-1", "Körbe"), ("GB2312", "水果"), ("UTF-16", "水果")])
def test_skos_in_xml_of_a_declared_encoding(tree, encoding, name):
    concept = f'<s:Concept rdf:about="#f"><s:prefLabel>{name}</s:prefLabel></s:Concept>'
    text = f'<?xml version="1.0" encoding="{encoding}"?>\n{RDF.format(concept)}'
    assert leaves(tree(text.encode(encoding), "t.xml")) == [name]


def test_skos_without_its_extra(tree, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdflib", None)
    with pytest.raises(InputError, match=r"hierle\[skos\]"):
        tree(TURTLE, "t.ttl")


@pytest.mark.parametrize(
    ("name", "n_categories", "n_tops", "n_with_several_parents"),
    [
        ("cwe-edges.csv", 329, 10, 54),
        ("germeval2019-hierarchy.txt", 343, 8, 0),
        ("google-taxonomy-with-ids.en-US.txt", 5595, 21, 0),
        ("google-taxonomy-with-ids.zh-CN.txt", 4582, 21, 0),
        ("iab-content-taxonomy-3.1.tsv", 704, 37, 0),
        ("stw-skos.ttl", 6243, 7, 4566),
        ("yso-archaeology.rdf", 130, 79, 0),
    ],
)
def test_published_taxonomies_need_no_flag(shared, name, n_categories, n_tops, n_with_several_parents):
    found = declared_taxonomy(ReadOptions(taxonomy=shared / "taxonomies" / name))
    assert (found.n_nodes - 1, found.n_children[0]) == (n_categories, n_tops)
    assert len(found.other_parents) == n_with_several_parents


def test_googles_commas_are_part_of_its_names_with_no_taxonomy(shared, resolve):
    lines = (shared / "taxonomies" / "google-taxonomy-with-ids.en-US.txt").read_text().splitlines()[1:]
    labels = [line.partition(" - ")[2] for line in lines]
    assert resolve(None, *labels) == labels


def test_the_labels_of_cve_are_in_its_dag(shared, resolve):
    column = pq.read_table(shared / "corpora" / "cve" / "test.parquet", columns=["path"])["path"]
    paths = sorted(set(map(as_path, column.to_pylist())))
    edges = shared / "taxonomies" / "cwe-edges.csv"
    found = resolve(edges, *map(joined, paths))
    assert found == resolve(edges, *(path[-1] for path in paths))
    assert [re.findall(r"CWE-\d+", label) for label in found] == [[name.split()[0] for name in path] for path in paths]


def test_nan_in_json_is_no_value(write):
    declared = declared_taxonomy(ReadOptions(taxonomy=write("t.json", '{"Food": {"Fruit": NaN}, "Toys": NaN}')))
    assert declared.leaf_paths == [("Food", "Fruit"), ("Toys",)]


def test_a_folder_is_called_one(tmp_path):
    with pytest.raises(InputError, match="directory"):
        declared_taxonomy(ReadOptions(taxonomy=tmp_path))
