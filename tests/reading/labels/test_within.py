import pyarrow as pa
import pytest

from pipeline.errors import InputError
from pipeline.reading.labels.declared import NO_LEAF, NO_LIMIT, within_nodes
from pipeline.tree.taxonomy import Taxonomy, joined

DECLARED = Taxonomy(
    ["Food > Hampers", "Food > Other", "Toys > Other", "Toys > Kites", "Gifts > Boxes", "Home > Lamps"],
    codes={"Food": "01", "Toys > Kites": "021"},
    other_parents={"Food > Hampers": ["Gifts"]},
)
LEARNT = DECLARED.with_leaves(["Food > Hampers", "Food > Other", "Toys", "Toys > Kites", "Toys > Other", "New > Thing"])


def nodes(*cells, separator=None):
    return within_nodes(pa.array(cells, pa.string()), LEARNT, DECLARED, separator, lambda at: f"a.csv, row {at + 1}")


@pytest.mark.parametrize(
    ("cell", "leaves"),
    [
        ("01", ["Food > Hampers", "Food > Other"]),
        (" toys", ["Toys", "Toys > Kites", "Toys > Other"]),
        ("Toys/Other", ["Toys > Other"]),
        ('["Toys", "Kites"]', ["Toys > Kites"]),
        ("Toys, Toys > Kites", ["Toys > Kites"]),
        ("New", ["New > Thing"]),
        ("Gifts", ["Food > Hampers"]),
    ],
)
def test_a_cell_limits_the_answer_to_the_leaves_below_it_by_any_route(cell, leaves):
    assert [joined(LEARNT.leaf_paths[leaf]) for leaf in LEARNT.branch_leaves[nodes(cell)].indices] == leaves


def test_empty_cells_and_categories_that_were_not_learnt():
    found = nodes(None, "Home", "", "Toys.Kites", "Home", " ", separator=".")
    assert found.tolist() == [NO_LIMIT, NO_LEAF, NO_LIMIT, LEARNT.node_numbers["Toys", "Kites"], NO_LEAF, NO_LIMIT]
    assert found.dtype == "int32" and len(nodes()) == 0


@pytest.mark.parametrize(
    ("cell", "cause"), [("Fod", "nearest is 'Food'"), ("Other", "ambiguous"), ("Food; Toys", "several")]
)
def test_a_value_that_is_not_one_category_names_its_row(cell, cause):
    with pytest.raises(InputError, match=f"a.csv, row 3: .*{cause}"):
        nodes("Food", "Food", cell, cell)
