import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from pipeline.errors import InputError
from pipeline.limits import MAX_TEXT_LENGTH
from pipeline.reading.corpus import open_corpus
from pipeline.reading.corrections import CorrectionCounts, apply_corrections
from pipeline.reading.options import ReadOptions
from pipeline.review.rows import Review, ReviewRow
from pipeline.review.workbook import write_review
from pipeline.stage5_predict.schema import kept_types
from pipeline.tree.taxonomy import Taxonomy, joined
from tests.review.editing import edit

CORPUS = "id,text,label\n007,pears,Food/Fruit\n7,almonds,Food/Fruit\nc,kite,Toys/Kites\nd,cashews,Food/Nuts\n"
BEFORE = [
    ("007", "pears", "Food > Fruit"),
    ("7", "almonds", "Food > Fruit"),
    ("c", "kite", "Toys > Kites"),
    ("d", "cashews", "Food > Nuts"),
]
REVIEW = "id,text,label,correction,guess_1,source,row\n"


def rows(parts):
    found = []
    for batch in (batch for part in parts for batch in part.batches()):
        sets = batch.labels.to_pylist()
        labels = ["; ".join(map(joined, paths or ())) for paths in sets]
        found += zip(batch.ids.to_pylist(), batch.texts.to_pylist(), labels, strict=True)
    return found


@pytest.fixture
def corrected(write):
    def corrected(*files, corpus=CORPUS, **options):
        paths = [write(f"c{n}.csv", file) if isinstance(file, str) else file for n, file in enumerate(files)]
        opened, counts = apply_corrections(open_corpus(write("a.csv", corpus), ReadOptions(**options)), paths)
        return rows(opened.train), counts

    return corrected


def test_corrections_win_by_id_and_new_ids_are_new_rows(corrected):
    found, counts = corrected(
        REVIEW + "7,almonds,Food > Fruit,Nuts,x,a.csv,2\nc,kite,Toys > Kites,,x,a.csv,3\n"
        "d,cashews,Food > Nuts,Food > Nuts,x,a.csv,4\ne,jigsaw,,Toys > Puzzles,x,b.csv,1\nf,lamp,,,x,b.csv,2\n"
    )
    assert found == [BEFORE[0], ("7", "almonds", "Food > Nuts"), *BEFORE[2:], ("e", "jigsaw", "Toys > Puzzles")]
    assert counts == CorrectionCounts(changed=1, added=1, blank=2, confirmed=1)


def test_later_files_win_and_a_blank_undoes_nothing(corrected):
    first = "id,text,label\nc,kite,Food/Nuts\ne,plums,Food/Nuts\n"
    found, counts = corrected(first, "id,correction\ne,Fruit\nc,\n")
    assert found[2:] == [("c", "kite", "Food > Nuts"), BEFORE[3], ("e", "plums", "Food > Fruit")]
    assert str(counts) == "1 changed, 1 added, 1 left blank"


def test_a_rows_number_in_one_file_is_not_its_number_in_another(corrected):
    corpus = "text,label\npears,Fruit\nkite,Fruit\n"
    found, _ = corrected(
        REVIEW + "1,jigsaw,,Toys,x,may.csv,1\n2,kite,Fruit,Toys,x,a.csv,2\n",
        REVIEW + "1,plums,,Fruit,x,june.csv,1\n",
        corpus=corpus,
    )
    assert [row[1:] for row in found] == [("pears", "Fruit"), ("kite", "Toys"), ("jigsaw", "Toys"), ("plums", "Fruit")]


def test_an_id_with_another_text_wins_with_a_warning(corrected, caplog):
    assert corrected("id,text,correction\nc,a kite,Nuts\n")[0][2] == ("c", "kite", "Food > Nuts")
    assert "'c' has another text" in caplog.text


def test_a_test_row_is_corrected_where_it_is(write):
    write("shop/train.csv", CORPUS)
    folder = write("shop/test.csv", "id,text,label\nt,plums,Food/Nuts\nu,walnuts,\n").parent
    file = write("c.csv", "id,text,correction\nt,plums,Fruit\nu,walnuts,Nuts\n")
    corpus, _ = apply_corrections(open_corpus(folder, ReadOptions()), [file])
    assert rows(corpus.test) == [("t", "plums", "Food > Fruit"), ("u", "walnuts", "")]
    assert rows(corpus.train) == [*BEFORE, ("u", "walnuts", "Food > Nuts")]


def test_several_labels_and_codes(corrected, write):
    tree = write("tree.csv", "code,path\n11,Food > Fruit\n12,Food > Nuts\n21,Toys > Kites\n")
    file = REVIEW + "c,kite,,21; Food > Nuts,x,a.csv,3\n"
    assert corrected(file, taxonomy=tree, label_separator="+")[0][2][2] == "Toys > Kites; Food > Nuts"
    with pytest.raises(InputError, match="--multi-label"):
        corrected(file, taxonomy=tree)
    with pytest.raises(InputError, match=r"row 1.*nearest is 'Kites'.*'99' \(row 2\)"):
        corrected("id,correction\nc,Kitez\nd,99\n", taxonomy=tree)


@pytest.mark.parametrize("suffix", [".xlsx", ".csv", ".parquet"])
def test_a_review_is_read_back_whatever_the_corpus_flags_say(corrected, tmp_path, suffix):
    documents = [("007", "pears", "Food > Nuts"), ("=1+1", "=SUM(A1)\r\n12", "Toys > Kites")]
    chosen = [ReviewRow(id, text, [], "a.csv", 1, [("Gifts",)]) for id, text, _ in documents]
    write_review(Review(chosen, Taxonomy(["Gifts"]), 2, 0, labelled=True), tmp_path / f"r{suffix}")
    edit(
        tmp_path / f"r{suffix}",
        lambda rows: [row | {"correction": new[2]} for row, new in zip(rows, documents, strict=True)],
    )
    corpus = CORPUS.replace(",", "|").replace("id|text|label", "sku|words|shelf")
    flags = {"delimiter": "|", "id_column": "sku", "text_columns": ("words",), "label_columns": ("shelf",)}
    found, _ = corrected(tmp_path / f"r{suffix}", corpus=corpus, path_separator="/", **flags)
    assert found == [documents[0], *BEFORE[1:], documents[1]]


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        ("text,correction\npears,Nuts\n", "matched by id"),
        ("id,text\nc,kite\n", "holds no corrections"),
        ("id,correction\nz,Nuts\n", "row 1: the id 'z' is not in the corpus"),
    ],
)
def test_files_that_are_refused(corrected, file, cause):
    with pytest.raises(InputError, match=f"c0.csv.*{cause}"):
        corrected(file)


def test_one_correction_relabels_every_added_row_with_its_id(corrected):
    found, _ = corrected(
        REVIEW + "e,plums,,Nuts,x,a.csv,1\ne,a toy jigsaw,,Nuts,x,b.csv,1\n", "id,correction\ne,Kites\n"
    )
    assert found[4:] == [("e", "plums", "Toys > Kites"), ("e", "a toy jigsaw", "Toys > Kites")]


def test_a_corrections_text_is_read_as_the_corpuss_is(corrected):
    corpus = "text,label\nripe\\npears,Toys\nkite,Toys\n"
    found, _ = corrected("id,text,label\n1,ripe\\npears,Fruit\n", corpus=corpus)
    assert found == [("1", "ripe\npears", "Fruit"), ("2", "kite", "Toys")]


def test_a_new_rows_text_may_be_nested_as_the_corpuss_is(write):
    corpus = open_corpus(write("a.jsonl", '{"id": 1, "f": {"t": "pear"}, "label": "A"}'), ReadOptions(("f.t",)))
    found, _ = apply_corrections(corpus, [write("b.jsonl", '{"id": 2, "f": {"t": "plum"}, "label": "A"}')])
    assert rows(found.train) == [("1", "pear", "A"), ("2", "plum", "A")]


def test_a_file_of_corrections_may_list_its_labels_in_paths(corrected):
    found, _ = corrected('id,paths\nc,"[[""Toys"", ""Kites""], [""Food"", ""Nuts""]]"\n', multi_label=True)
    assert found[2] == ("c", "kite", "Toys > Kites; Food > Nuts")


def test_an_overlong_text_is_refused_once_a_correction_labels_it(corrected):
    with pytest.raises(InputError, match="row 5: the text is over the limit"):
        corrected("id,correction\ne,Nuts\n", corpus=CORPUS + f"e,{'x' * (MAX_TEXT_LENGTH + 1)},\n")


def test_kept_columns_of_a_corrected_corpus_keep_their_types(write, tmp_path):
    table = pa.table({"id": ["a", "b"], "text": ["pears", "kite"], "label": ["Fruit", "Toys"], "price": [3, 12]})
    pq.write_table(table, tmp_path / "a.parquet")
    corpus = open_corpus(tmp_path / "a.parquet", ReadOptions(keep_columns=("price",)))
    opened, _ = apply_corrections(corpus, [write("c.csv", "id,correction\nb,Fruit\n")])
    assert kept_types(["price"], opened.train) == {"price": pa.int64()}
