import json

import numpy as np
import pytest

from pipeline import Taxonomy
from pipeline.errors import InputError
from pipeline.limits import MAX_DEPTH
from pipeline.tree.taxonomy import first_children, from_json, leaf_steps, path_indicator, to_json
from tests.trees import ragged_tree


def test_a_tree_worked_on_paper():
    tree = Taxonomy(["Toys > Other", "Food > Other", "Food", "Gifts", "Food > Other"])
    assert tree.paths == [(), ("Food",), ("Gifts",), ("Toys",), ("Food",), ("Food", "Other"), ("Toys", "Other")]
    assert tree.leaf_paths == [("Food",), ("Food", "Other"), ("Gifts",), ("Toys", "Other")]
    assert tree.leaves.tolist() == [4, 5, 2, 6]
    assert tree.parent.tolist() == [-1, 0, 0, 0, 1, 1, 3]
    assert tree.depth.tolist() == [0, 1, 1, 1, 2, 2, 2]
    assert tree.n_children.tolist() == [3, 2, 0, 1, 0, 0, 0]
    assert leaf_steps(tree).tolist() == [[1, 4], [1, 5], [2, -1], [3, 6]]


def test_joined_labels_and_sequences_are_the_same_paths():
    tree = Taxonomy([["Food ", " Fruit"], "Food > Fruit", ("Gifts",)])
    assert tree.encode(["Gifts", ["Food", "Fruit"], "Food", "Toys"]).tolist() == [1, 0, -1, -1]


def test_names_stay_the_strings_they_were():
    names = ["007", "7", "1.10", "1.1", "NA", "AC/DC adapters", "a > b", "电脑"]
    assert Taxonomy([[name] for name in names]).leaf_paths == sorted((name,) for name in names)


@pytest.mark.parametrize("seed", range(10))
def test_the_arrays_agree_with_the_paths(seed):
    tree = ragged_tree(seed)
    first, on_path = first_children(tree), path_indicator(tree).toarray()
    assert [tree.paths[node] for node in tree.leaves] == tree.leaf_paths
    assert not tree.n_children[tree.leaves].any()
    for node in range(1, tree.n_nodes):
        assert np.flatnonzero(tree.parent == node).tolist() == list(range(first[node], first[node + 1]))
        below = np.flatnonzero(on_path[:, node])
        assert (np.diff(below) == 1).all()
        if tree.n_children[node]:
            path = tree.paths[node]
            assert below.tolist() == [i for i, leaf in enumerate(tree.leaf_paths) if leaf[: len(path)] == path]


def test_the_order_of_the_labels_does_not_matter():
    tree = ragged_tree(0)
    again = Taxonomy(tree.leaf_paths[::-1] * 2)
    assert (again.paths, again.leaves.tolist()) == (tree.paths, tree.leaves.tolist())


@pytest.mark.parametrize(
    ("paths", "cause"),
    [
        ([], "no categories"),
        ([[]], "empty name"),
        ([["a", " ", "b"]], "empty name"),
        ([["a"] * (MAX_DEPTH + 1)], "levels"),
    ],
)
def test_unusable_labels_are_refused(paths, cause):
    with pytest.raises(InputError, match=cause):
        Taxonomy(paths)


def test_too_many_categories_are_refused(monkeypatch):
    monkeypatch.setattr("pipeline.tree.taxonomy.MAX_CATEGORIES", 2)
    assert Taxonomy(["a", "b"]).n_leaves == 2
    with pytest.raises(InputError, match="over the limit"):
        Taxonomy(["a", "b", "c"])


def gift_shop():
    return Taxonomy(
        ["Food", "Food > Hampers > Large", "Gifts > Boxed > Pens", "Toys"],
        codes={"Food > Hampers": "12", "Toys": "3"},
        descriptions={"Toys": "For children"},
        other_parents={"Food > Hampers": ["Gifts > Boxed"]},
        former={"9": "Toys", "Games": "Toys", "Food > Baskets": "Food > Hampers"},
    )


def test_ancestors_follow_every_route():
    tree = gift_shop()
    above = [[tree.paths[node][-1] for node in np.flatnonzero(row)] for row in tree.ancestor_matrix.toarray()]
    assert above == [
        ["Food", "Food"],
        ["Food", "Gifts", "Hampers", "Boxed", "Large"],
        ["Gifts", "Boxed", "Pens"],
        ["Toys"],
    ]
    assert ("Gifts",) in tree.ancestors_of("Food > Hampers > Unheard of")
    assert tree.with_leaves(["Food > Hampers", "Gifts > Cards"]).ancestor_matrix.sum(axis=1).tolist() == [3, 2]


def test_a_cycle_is_shown():
    with pytest.raises(InputError, match=r"A > B > C > A|B > C > A > B|C > A > B > C"):
        Taxonomy(["A > B > C"], other_parents={"A": ["A > B > C"]})


@pytest.mark.parametrize(
    ("path", "code", "now"),
    [
        ("Food", "3", ("Toys",)),
        ("Anything", "9", ("Toys",)),
        ("Food", "unknown", ("Food",)),
        ("Games", None, ("Toys",)),
        ("Food > Baskets > Large", None, ("Food", "Hampers", "Large")),
        ("Food > Baskets > Small", None, None),
    ],
)
def test_the_successor_of_an_old_category(path, code, now):
    assert gift_shop().successor(path, code) == now


def test_a_taxonomy_survives_json():
    tree = gift_shop()
    again = from_json(json.loads(json.dumps(to_json(tree))))
    for name in ("leaf_paths", "codes", "descriptions", "other_parents", "former"):
        assert getattr(again, name) == getattr(tree, name)
