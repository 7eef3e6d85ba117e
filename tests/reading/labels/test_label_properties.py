"""Random trees and labels, written in every form, are read back the same."""

import csv
import io
import json
import tempfile
from pathlib import Path
from xml.sax.saxutils import escape

from hypothesis import given, settings
from hypothesis import strategies as st

from pipeline.errors import InputError
from pipeline.reading.corpus import open_corpus
from pipeline.reading.memory import read_given
from pipeline.reading.options import ReadOptions
from pipeline.reading.taxonomies.declared import declared_taxonomy
from pipeline.tree.taxonomy import joined

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=15)
SKOS = "http://www.w3.org/2004/02/skos/core#"

words = st.text("bdgkxéß食品", min_size=1, max_size=4)
marks = st.sampled_from([" ", ", ", " & ", "/", "; ", "'", '"', " (", "-"])
plain_names = st.lists(words, min_size=1, max_size=2).map(" ".join)
odd_names = st.one_of(words, st.tuples(words, marks, words).map("".join))


@st.composite
def trees(draw, names):
    """Each category's path, parents first. There are two top categories, and the first has two children."""
    drawn = draw(st.lists(names, min_size=5, max_size=12, unique=True))
    paths = [(drawn[0],), (drawn[1],), (drawn[0], drawn[2]), (drawn[0], drawn[3]), (drawn[0], drawn[2], drawn[4])]
    for name in drawn[5:]:
        paths.append((*draw(st.sampled_from(paths)), name))
    return paths


def as_csv(rows):
    file = io.StringIO()
    csv.writer(file).writerows(rows)
    return file.getvalue()


def read(name, text, function):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return function(path)


def taxonomy_of(path):
    return declared_taxonomy(ReadOptions(taxonomy=path))


def label_sets(name, text, **options):
    def sets(path):
        (batch,) = open_corpus(path, ReadOptions(**options)).train[0].batches()
        found = batch.labels.to_pylist()
        return [tuple(map(tuple, paths)) for paths in found]

    return read(name, text, sets)


def taxonomy_files(paths):
    """Yield each form's file name and text, and each category's code in it."""
    serial = {path: f"c{number}" for number, path in enumerate(paths)}
    dotted = {}
    for path in paths:
        place = [other for other in paths if other[:-1] == path[:-1]].index(path) + 1
        dotted[path] = f"{dotted[path[:-1]]}.{place}" if path[:-1] else str(place)
    depth = max(map(len, paths))
    yield "t.txt", "\n".join(map(joined, paths)), {}
    yield "t.txt", "\n".join(f"{serial[path]} - {joined(path)}" for path in paths), serial
    yield "t.txt", "\n".join("  " * len(path) + path[-1] for path in sorted(paths)), {}
    tiers = [("Our tree",), ("ID", *(f"Tier {level + 1}" for level in range(depth)))]
    yield "t.csv", as_csv(tiers + [(serial[path], *path) for path in paths]), serial
    yield "t.csv", as_csv([("child", "parent"), *((path[-1], *path[-2:-1]) for path in reversed(paths))]), {}
    links = [(serial[path], serial.get(path[:-1]), path[-1]) for path in reversed(paths)]
    yield "t.csv", as_csv([("code", "parent", "name"), *links]), serial
    yield "t.csv", as_csv([("Code", "Title"), *((dotted[path], path[-1]) for path in paths)]), dotted
    yield "t.jsonl", "\n".join(json.dumps({"code": serial[path], "path": path}) for path in paths), serial
    turtle = [f"<{code}> a <{SKOS}Concept>; <{SKOS}prefLabel> {json.dumps(name)}." for code, _, name in links]
    turtle += [f"<{code}> <{SKOS}broader> <{parent}>." for code, parent, _ in links if parent]
    yield "t.ttl", "\n".join(turtle), serial
    concepts = "".join(
        f'<Concept r:about="{code}"><prefLabel>{escape(name)}</prefLabel>'
        + (f'<broader r:resource="{parent}"/>' if parent else "")
        + "</Concept>"
        for code, parent, name in links
    )
    yield (
        "t.rdf",
        f'<r:RDF xmlns="{SKOS}" xmlns:r="http://www.w3.org/1999/02/22-rdf-syntax-ns#">{concepts}</r:RDF>',
        serial,
    )


@SEEDED
@given(trees(odd_names))
def test_a_tree_is_the_same_in_every_form_of_file(paths):
    for name, text, codes in taxonomy_files(paths):
        tree = read(name, text, taxonomy_of)
        assert (set(tree.paths[1:]), tree.codes) == (set(paths), codes), text


@SEEDED
@given(trees(plain_names), st.sampled_from([" > ", ">", "/", "::", "##", " -- ", "\\", " » "]))
def test_labels_are_the_same_in_every_form(paths, separator):
    expected = [(path,) for path in paths]
    levels = [f"level_{level + 1}" for level in range(max(map(len, paths)))]
    for write in (separator.join, json.dumps, repr):
        labels = list(map(write, paths))
        assert label_sets("a.csv", as_csv([("text", "label"), *(("t", label) for label in labels)])) == expected
        assert read_given(labels).sets == expected
    assert label_sets("a.csv", as_csv([("text", *levels), *(("t", *path) for path in paths)])) == expected


@SEEDED
@given(st.data(), trees(odd_names), st.sampled_from(["; ", "|", ", "]))
def test_several_labels_are_the_same_in_every_form(data, paths, mark):
    rows = st.lists(st.sampled_from(paths), min_size=1, max_size=3, unique=True).map(tuple)
    sets = data.draw(st.lists(rows, min_size=1, max_size=6, unique=True))  # a last row of all paths shows the arrows
    assert label_sets("a.jsonl", "\n".join(json.dumps({"text": "t", "paths": row}) for row in sets)) == sets
    assert read_given([list(map(joined, row)) for row in [*sets, paths]], multi_label=True).sets[:-1] == sets
    cells = [("t", "+".join(map(joined, row))) for row in [*sets, paths]]
    assert label_sets("a.csv", as_csv([("text", "label"), *cells]), label_separator="+")[:-1] == sets
    tree = read("t.txt", "\n".join(f"c{number} - {joined(path)}" for number, path in enumerate(paths)), taxonomy_of)
    coded = [mark.join(f"c{paths.index(path)}" for path in row) for row in sets]
    assert read_given(coded, taxonomy=tree, multi_label=True).sets == sets


@SEEDED
@given(trees(odd_names), st.randoms(use_true_random=True))
def test_a_damaged_file_is_read_or_refused_in_one_line(paths, random):
    for name, text, _ in taxonomy_files(paths):
        data = bytearray(text.encode())
        for _ in range(random.randint(1, 4)):
            start = random.randrange(len(data) + 1)
            data[start : start + random.choice([0, 1, 9])] = random.choice([b"", b"\n", b",", b'"', b">", b"\0", b"1"])
        try:
            assert read(name, bytes(data), taxonomy_of).n_leaves
        except InputError as error:
            assert name in str(error) and "\n" not in str(error)
