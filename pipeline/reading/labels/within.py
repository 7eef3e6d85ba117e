"""The categories that rows are known to lie in, as ``--within-column`` gives them."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import pyarrow as pa

from pipeline.errors import InputError
from pipeline.reading.labels.cells import LabelError, LabelRules, cell_of, quoted
from pipeline.reading.labels.declared import DeclaredReader
from pipeline.tree.taxonomy import Taxonomy

NO_LIMIT = -1
NO_LEAF = -2  # a declared category, below which the model has no leaf

_MAX_NODES_FOR_HINT = 5_000  # the search for the nearest name takes seconds in a larger tree


def within_nodes(
    cells: pa.Array, taxonomy: Taxonomy, declared: Taxonomy | None, separator: str | None, place: Callable[[int], str]
) -> np.ndarray:
    """Number each cell's category as ``taxonomy.branch_numbers`` does, in int32. An empty cell sets no limit.

    A cell is read as a label is, and may name any level. ``place`` gives the file and row of a position in ``cells``,
    for the InputError about a value that is not exactly one category.
    """
    reader, tree = _reader(taxonomy, declared, separator)
    encoded = cells.dictionary_encode(null_encoding="encode")
    positions = encoded.indices.to_numpy()
    numbers = np.empty(len(encoded.dictionary), np.int32)
    for position, text in enumerate(encoded.dictionary.to_pylist()):
        try:
            paths = set(filter(None, reader.paths_in(cell_of(text))))
            lowest = next((path for path in paths if len(paths) == 1 or paths <= tree.ancestors_of(path)), None)
            if paths and lowest is None:
                raise LabelError("holds several categories", "give one")
        except LabelError as error:
            cause = error.cause + (error.hint() if tree.n_nodes <= _MAX_NODES_FOR_HINT else "")
            raise InputError(
                f"{place(int((positions == position).argmax()))}: the value {quoted(text)} {cause}: "
                "give one category's path or code, or leave it empty for no limit"
            ) from None
        numbers[position] = NO_LIMIT if lowest is None else taxonomy.branch_numbers.get(lowest, NO_LEAF)
    return numbers[positions]


@lru_cache(maxsize=1)
def _reader(taxonomy: Taxonomy, declared: Taxonomy | None, separator: str | None) -> tuple[DeclaredReader, Taxonomy]:
    """Index a model's categories once for all its batches. An update may have added some that were not declared."""
    tree = declared or taxonomy
    if not all(path in tree.node_numbers for path in taxonomy.leaf_paths):
        tree = tree.with_leaves([*tree.leaf_paths, *taxonomy.leaf_paths])
    return DeclaredReader(tree, LabelRules(path_separator=separator, taxonomy_title="the model's taxonomy")), tree
