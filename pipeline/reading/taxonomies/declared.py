"""The taxonomy that --taxonomy declares."""

from collections import Counter
from functools import lru_cache
from pathlib import Path

from pipeline.reading.files import user_path
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import open_bytes
from pipeline.reading.taxonomies.graph import as_taxonomy
from pipeline.reading.taxonomies.skos import rdf_format, read_skos
from pipeline.reading.taxonomies.tables import read_table
from pipeline.runtime.digest import file_digest
from pipeline.tree.taxonomy import Taxonomy, joined


def declared_taxonomy(options: ReadOptions) -> Taxonomy | None:
    """Read the file of ``--taxonomy``, if there is one. A taxonomy that is given as an object is returned as it is."""
    if options.taxonomy is None or isinstance(options.taxonomy, Taxonomy):
        return options.taxonomy
    path = user_path(options.taxonomy)
    with open_bytes(path):  # for its message about a file that cannot be read
        digest = file_digest(path)
    reading = ReadOptions(
        taxonomy_columns=options.taxonomy_columns,
        encoding=options.encoding,
        delimiter=options.delimiter,
        path_separator=options.path_separator,
    )
    tree = _read(path, digest, reading)
    return tree if options.trained_taxonomy is None else _following(tree, options.trained_taxonomy)


def describe_taxonomy(tree: Taxonomy) -> str:
    """Count the categories at each level, and show one of the deepest with its code, for the user to check."""
    counts = Counter(map(len, filter(None, tree.node_numbers)))
    path = max(tree.leaf_paths, key=lambda path: (len(path), path in tree.codes))
    code = f", with the code {tree.codes[path]}" if path in tree.codes else ""
    levels = ", ".join(f"{counts[depth]:,}" for depth in sorted(counts))
    return f"categories by level: {levels}; one is {joined(path)}{code}"


@lru_cache(maxsize=2)
def _read(path: Path, digest: str, options: ReadOptions) -> Taxonomy:
    """A run asks for its taxonomy several times. The digest is only there to key the cache."""
    format = rdf_format(path)
    return as_taxonomy(read_skos(path, format) if format else read_table(path, options), path)


def _following(tree: Taxonomy, earlier: Taxonomy) -> Taxonomy:
    """Let the paths and former names of an earlier taxonomy lead to the categories that have their codes."""
    olds = earlier.former | {joined(path): path for path in earlier.codes if path not in tree.node_numbers}
    successors = {old: tree.successor(path, earlier.codes.get(path)) for old, path in olds.items()}
    followed = tree.with_leaves(tree.leaf_paths)
    followed.former = {old: path for old, path in successors.items() if path} | tree.former
    return followed
