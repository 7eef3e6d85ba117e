"""What the label parser is told, and what it gives back."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from pipeline.reading.labels.cells import Cell, LabelError
from pipeline.tree.taxonomy import LabelPath, Taxonomy

LabelSet = tuple[LabelPath, ...]  # a row's labels in the order given; empty where it has none


@dataclass(frozen=True)
class LabelRules:
    """What is known of the labels beforehand; the rest is detected."""

    where: object = "the labels"  # what messages call the input
    path_separator: str | None = None
    multi_label: bool = False
    label_separator: str | None = None
    taxonomy: Taxonomy | None = None
    taxonomy_title: object = "the taxonomy"
    allow_unknown: bool = False  # a path outside the taxonomy is a new category
    detect: bool = True  # without a path separator, look for others than arrows


@dataclass
class ParsedLabels:
    """The labels of each cell, and how they were read. A cell with a fault has none."""

    sets: list[LabelSet] = field(default_factory=list)
    faults: dict[int, LabelError] = field(default_factory=dict)  # by the cell's position
    path_separator: str | None = None  # as ``separators.split`` takes it
    label_separator: str | None = None
    one_hot_columns: list[LabelPath] = field(default_factory=list)  # the category of each, if the cells were one-hot


def parse_each(cells: Sequence[Cell], read: Callable[[Cell], Iterable[LabelPath]]) -> ParsedLabels:
    """Read every cell, and collect the faults. Empty and repeated paths are dropped."""
    parsed = ParsedLabels()
    for position, cell in enumerate(cells):
        try:
            parsed.sets.append(tuple(dict.fromkeys(filter(None, read(cell)))))
        except LabelError as error:
            parsed.sets.append(())
            parsed.faults[position] = error
    return parsed
