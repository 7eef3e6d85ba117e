"""The documents that a taxonomy itself provides: its categories' names, ancestors and descriptions."""

import re
from collections.abc import Iterable

from pipeline.tree.taxonomy import LabelPath, Taxonomy, prefixes

# A code at the start of a name, with the punctuation after it: 12, 3.1.4, A01B, CWE-79, LABEL_0, Class 3, B.
_CODE = re.compile(r"[(\[]?(?:(?:[A-Za-z]+[-_.#]?)?\d[-_.\dA-Z]*(?![A-Za-z])|[A-Za-z]+ \d+$|[A-Za-z]$)[\s)\]:：.、_-]*")
_QUALIFIER = re.compile(r"\s*[(\[<（【][^()\[\]<>（）【】]*[)\]>）】]")  # as in "Mercury (planet)"
_URI_START = re.compile(r"^[a-z]+://\S*[/#]")
_CAMEL_CASE = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")


def category_documents(
    tree: Taxonomy, paths: Iterable[LabelPath], cold_start: bool = False
) -> tuple[list[str], list[LabelPath]]:
    """Return documents for the leaves in ``paths``, and the leaf of each.

    Every leaf has its name as a document. In a cold start it also gets its ancestors' names and its description, even
    if it has rows: otherwise an ancestor's name would count only for the leaves that have none. A code is not a word,
    so a leaf that is known only by codes has no document.

    Examples
    --------
    >>> tree = Taxonomy(["Food > dried_fruit", "Food > 12"])
    >>> category_documents(tree, tree.leaf_paths)
    (['dried fruit'], [('Food', 'dried_fruit')])
    """
    has_codes = _has_codes(tree)

    def words_of(path: LabelPath) -> str:
        return _words(path[-1], tree.codes.get(path), has_codes)

    texts: list[str] = []
    owners: list[LabelPath] = []
    for path in paths:
        documents = [words_of(path)]
        if cold_start:
            description = tree.descriptions.get(path, "").strip()
            if documents[0] or description:  # its ancestors alone would not tell it from its siblings
                documents.append(" ".join(filter(None, dict.fromkeys(map(words_of, prefixes(path))))))
            documents.append(description)
        for document in filter(None, dict.fromkeys(documents)):
            texts.append(document)
            owners.append(path)
    return texts, owners


def names_and_descriptions(tree: Taxonomy) -> list[str]:
    """Return each leaf's name as a text might hold it and then, if any leaf has one, each leaf's description."""
    has_codes, paths = _has_codes(tree), tree.leaf_paths
    names = [_words(_QUALIFIER.sub("", path[-1]) or path[-1], tree.codes.get(path), has_codes) for path in paths]
    descriptions = [tree.descriptions.get(path, "") for path in paths]
    return names + descriptions if any(descriptions) else names


def _has_codes(tree: Taxonomy) -> bool:
    """A name such as "3D printers" seems to start with a code. It is taken so only where most names seem to."""
    names = {path[-1] for path in tree.leaf_paths}
    return 2 * sum(bool(_CODE.match(name)) for name in names) > len(names)


def _words(name: str, code: str | None, has_codes: bool) -> str:
    """Return a name without its code, and with snake_case and camelCase split into words."""
    name = _URI_START.sub("", name)
    if code and name.startswith(f"{code} "):
        name = name.removeprefix(code)
    elif has_codes and (leading := _CODE.match(name)):
        name = name[leading.end() :]
    words = _CAMEL_CASE.sub(" ", name).replace("_", " ").split()
    return " ".join(words) if any(map(str.isalpha, name)) else ""
