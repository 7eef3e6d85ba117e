"""A small shop's catalogue, and ways to write it and read the answers."""

import csv
import json
import random
from pathlib import Path

import openpyxl
import pyarrow.parquet as pq

WORDS = {
    "Food > Fruit": "pear apple cherry plum mango ripe juicy orchard",
    "Food > Nuts": "almond cashew walnut pecan salted roasted kernel shelled",
    "Food > Other": "vinegar mustard flour yeast pantry jar sauce pickle",
    "Toys > Kites": "kite string wind tail glider spool breeze flyer",
    "Toys > Other": "marble yoyo puppet whistle rattle spinner sticker balloon",
    "Home > Lamps > Desk": "lamp bulb shade dimmer swivel watt halogen clamp",
    "Gifts": "voucher ribbon wrapping birthday bouquet card hamper token",
}
CODES = {label: f"c{number}" for number, label in enumerate(WORDS)}
FILLER = ["new", "cheap", "large", "small", "boxed", "popular", "classic", "quality"]


def listings(per_label=12, seed=0, words=WORDS):
    """Shuffled (text, label) pairs that any sound method separates."""
    rng = random.Random(seed)
    rows = [
        (" ".join(rng.sample(own.split(), 4) + rng.sample(FILLER, 2)), label)
        for label, own in words.items()
        for _ in range(per_label)
    ]
    rng.shuffle(rows)
    return rows


def write(path, rows, header=("text", "path"), encoding="utf-8"):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding=encoding) as file:
        csv.writer(file).writerows([header, *rows])
    return path


def coded(rows):
    return [(text, CODES[label]) for text, label in rows]


def write_taxonomy(path, renames=None):
    rows = [(code, (renames or {}).get(label, label)) for label, code in CODES.items()]
    return write(path, rows, ("code", "path"))


def fill_in(path, correction):
    """Fill in a workbook of `review`, with a function from a row to its correction. Return the rows."""
    workbook = openpyxl.load_workbook(path)
    header, *cells = workbook.worksheets[0].iter_rows()
    names = [cell.value for cell in header]
    rows = [{name: cell.value for name, cell in zip(names, row, strict=True)} for row in cells]
    for row, its_cells in zip(rows, cells, strict=True):
        its_cells[names.index("correction")].value = correction(row)
    workbook.save(path)
    return rows


def answers(path):
    return pq.read_table(path).to_pylist()


def footer(path):
    return json.loads(pq.read_schema(path).metadata[b"hierle"])


def read_json(path):
    return json.loads(Path(path).read_text(encoding="utf-8"))


def contents(folder):
    """Every file's bytes, but for the run records."""
    files = [path for path in Path(folder).rglob("*") if path.is_file() and not path.name.endswith("run.json")]
    return {path: path.read_bytes() for path in files}
