"""Hard cases, cut from a corpus's training rows."""

from collections import Counter
from collections.abc import Callable
from random import Random

from benchmarks.corpora import Row, by_path, first_of_each_class
from benchmarks.peers.features import is_chinese
from pipeline.tree.taxonomy import LabelPath

Split = tuple[list[Row], list[Row]]


def titles(train: list[Row], test: list[Row], random: Random) -> Split:
    """The first 16 Chinese characters or 40 letters, with a tenth of them mistyped and a stray code added."""
    length = 16 if is_chinese([row.text for row in train]) else 40
    keys = "".join(row.text[:length] for row in train)

    def title(row: Row) -> Row:
        typed = "".join(random.choice(keys) if random.random() < 0.1 else key for key in row.text[:length])
        return row._replace(text=f"{typed} x{random.randrange(1000)}")

    return list(map(title, train)), list(map(title, test))


def few(train: list[Row], test: list[Row], random: Random) -> Split:
    """At most five training documents a class."""
    return first_of_each_class(train, 5), test


def dominant(train: list[Row], test: list[Row], random: Random) -> Split:
    """One class is half the rows: a catch-all, made of the commonest classes, beside all the others."""
    merged: set[LabelPath] = set()
    n_merged = 0
    for path, size in Counter(row.path for row in train).most_common():
        if 2 * n_merged + size < len(train) or not merged:
            merged.add(path)
            n_merged += size

    def relabel(row: Row) -> Row:
        return row._replace(path=("(everything else)",)) if row.path in merged else row

    return list(map(relabel, train)), list(map(relabel, test))


def long_messages(train: list[Row], test: list[Row], random: Random) -> Split:
    """Messages of eight documents: three of the class, among five drawn at random. Forty classes are kept."""
    common = {path for path, _ in Counter(row.path for row in train).most_common(40)}

    def messages(rows: list[Row], n: int) -> list[Row]:
        groups, made = by_path(rows), []
        for row in [row for row in rows if row.path in common][:n]:
            pieces = [row, *random.choices(groups[row.path], k=2), *random.choices(rows, k=5)]
            random.shuffle(pieces)
            made.append(row._replace(text="\n".join(piece.text for piece in pieces)))
        return made

    return messages(train, 2000), messages(test, 1000)


HARD_CASES: dict[str, Callable[[list[Row], list[Row], Random], Split]] = {
    "titles-csl": titles,
    "titles-reuters": titles,
    "few-devices": few,
    "few-clinc": few,
    "dominant-devices": dominant,
    "dominant-clinc": dominant,
    "long-laws": long_messages,
    "long-cve": long_messages,
}


def hard_case(name: str, rows: list[Row]) -> Split:
    """Cut a case from training rows alone. A quarter is set aside first, so no document lies on both sides."""
    random = Random(name)
    shuffled = random.sample(rows, len(rows))
    return HARD_CASES[name](shuffled[len(rows) // 4 :], shuffled[: len(rows) // 4], random)
