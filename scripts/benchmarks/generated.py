"""Generated documents, for the checks of scale."""

from collections.abc import Iterator
from math import ceil
from random import Random

from benchmarks.corpora import Row, by_path


def spliced(rows: list[Row], n_rows: int) -> Iterator[Row]:
    """Yield new documents: the halves of two of one class, and a code of their own, so the vocabulary keeps growing."""
    random = Random(0)
    groups = by_path(rows)
    for number in range(n_rows):
        one = random.choice(rows)
        start, end = one.text, random.choice(groups[one.path]).text
        yield Row(str(number), f"{start[: len(start) // 2]} {end[len(end) // 2 :]} n{number}", one.path)


def large_tree(n_leaves: int, per_leaf: int, seed: int, all_siblings: bool = False) -> Iterator[Row]:
    """Yield documents of a tree of three levels: two words of each step's own, among common ones and others' words.

    With ``all_siblings`` the texts are the same, and each label is the leaf's name alone.
    """
    random = Random(seed)
    fan = ceil(n_leaves ** (1 / 3))
    for number in range(n_leaves * per_leaf):
        leaf = number % n_leaves
        path = (f"a{leaf // fan**2}", f"b{leaf // fan}", f"c{leaf}")
        words = [f"{name}w{random.randrange(6)}" for name in path for _ in range(2)]
        strays = (leaf // fan * fan + random.randrange(fan), *random.choices(range(n_leaves), k=2))
        words += [f"c{stray}w{random.randrange(6)}" for stray in strays]
        words += [f"w{int(10_000 ** random.random())}" for _ in range(12)]
        random.shuffle(words)
        yield Row(str(number), " ".join(words), path[-1:] if all_siblings else path)
