"""The taxonomy that --taxonomy declares."""

import codecs
import re
from collections import Counter
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path

from pipeline.errors import InputError
from pipeline.reading.files import user_path
from pipeline.reading.options import ReadOptions
from pipeline.reading.streams import open_bytes, suffix_of
from pipeline.reading.taxonomies.tables import read_table
from pipeline.runtime.digest import file_digest
from pipeline.tree.taxonomy import Taxonomy, joined

_OPTIONS = ("taxonomy_columns", "encoding", "delimiter", "path_separator")  # those that bear on the file
_TURTLE = re.compile(r"(?im)^\s*(?:@?prefix\s+[\w.-]*:\s*<|@?base\s*<|<[^<>\s]+>\s+(?:<[^<>\s]+>|a)\s)")


def declared_taxonomy(options: ReadOptions) -> Taxonomy | None:
    """Read the file of ``--taxonomy``, if there is one. A taxonomy that is given as an object is returned as it is."""
    if options.taxonomy is None or isinstance(options.taxonomy, Taxonomy):
        return options.taxonomy
    path = user_path(options.taxonomy)
    format = _rdf_format(path)
    reading = ReadOptions(**{name: getattr(options, name) for name in _OPTIONS})
    tree = _read(path, format, reading, file_digest(path))
    return tree if options.trained_taxonomy is None else _following(tree, options.trained_taxonomy)


def describe_taxonomy(tree: Taxonomy) -> str:
    """Count the categories at each level, and show one of the deepest with its code, for the user to check."""
    counts = Counter(map(len, filter(None, tree.node_numbers)))
    path = max(tree.leaf_paths, key=lambda path: (len(path), path in tree.codes))
    code = f", with the code {tree.codes[path]}" if path in tree.codes else ""
    levels = ", ".join(f"{counts[depth]:,}" for depth in sorted(counts))
    return f"categories by level: {levels}; one is {joined(path)}{code}"


def _rdf_format(path: Path) -> str | None:
    """Return rdflib's name for the file's format, or None if it is not RDF."""
    with open_bytes(path) as stream:
        data = stream.read(1 << 16)
    start = data.decode("utf-16" if data[:2] in (codecs.BOM_LE, codecs.BOM_BE) else "utf-8-sig", "ignore")
    if re.match(r"\s*<(?:\?xml|!--|!DOCTYPE|(?:\w+:)?RDF\s)", start) and "rdf-syntax-ns#" in start:
        return "xml"
    if suffix_of(path) in (".ttl", ".nt") or _TURTLE.search(start):
        return "turtle"
    return "xml" if suffix_of(path) in (".rdf", ".owl") else None


@lru_cache(maxsize=2)
def _read(path: Path, format: str | None, options: ReadOptions, digest: str) -> Taxonomy:
    """A run asks for its taxonomy several times. The digest is only there to key the cache."""
    if format is None:
        return read_table(path, options)
    if not find_spec("rdflib"):
        raise InputError(f"{path}: reading SKOS needs rdflib: pip install 'hierle[skos]'")
    from pipeline.reading.taxonomies.skos import read_skos

    return read_skos(path, format)


def _following(tree: Taxonomy, earlier: Taxonomy) -> Taxonomy:
    """Let the paths and former names of an earlier taxonomy lead to the categories that have their codes."""
    olds = earlier.former | {joined(path): path for path in earlier.codes if path not in tree.node_numbers}
    successors = {old: tree.successor(path, earlier.codes.get(path)) for old, path in olds.items()}
    followed = tree.with_leaves(tree.leaf_paths)
    followed.former = {old: path for old, path in successors.items() if path} | tree.former
    return followed
