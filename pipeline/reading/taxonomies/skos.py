"""SKOS vocabularies in Turtle or RDF/XML, read by rdflib. Nothing is fetched, and no XML entity is expanded."""

import codecs
import logging
import re
from collections import Counter, defaultdict
from itertools import chain
from pathlib import Path
from typing import Any

from pipeline.errors import InputError
from pipeline.reading.labels.cells import trimmed
from pipeline.reading.streams import open_bytes, suffix_of
from pipeline.reading.taxonomies.graph import Category, Graph
from pipeline.reading.taxonomies.sheet import not_a_taxonomy

_SKOS = "http://www.w3.org/2004/02/skos/core#"
_SKOS_XL = "http://www.w3.org/2008/05/skos-xl#"
_TYPE = "http://www.w3.org/1999/02/22-rdf-syntax-ns#type"
_LABEL = "http://www.w3.org/2000/01/rdf-schema#label"
_DEPRECATED = "http://www.w3.org/2002/07/owl#deprecated"
_REPLACED_BY = "http://purl.org/dc/terms/isReplacedBy"
_BASE = "http://base.invalid/"  # for relative URIs, which must not depend on where the file lies
_TURTLE = re.compile(rb"(?im)^\s*(?:@?prefix\s+[\w.-]*:\s*<|@?base\s*<|<[^<>\s]+>\s+(?:<[^<>\s]+>|a)\s)")
_UTF_16 = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_MIN_ENGLISH_SHARE = 0.9

Statements = dict[str, dict[Any, list[Any]]]  # predicate, subject, then the objects in the order of the file


def rdf_format(path: Path) -> str | None:
    """Return rdflib's name for the file's format, or None if it is not RDF."""
    with open_bytes(path) as stream:
        start = stream.read(1 << 16).removeprefix(codecs.BOM_UTF8)
    if start[:2] in _UTF_16:
        start = start.decode("utf-16", "ignore").encode()
    if re.match(rb"\s*<(?:\?xml|!--|!DOCTYPE|(?:\w+:)?RDF\s)", start) and b"rdf-syntax-ns#" in start:
        return "xml"
    if suffix_of(path) in (".ttl", ".nt") or _TURTLE.search(start):
        return "turtle"
    return "xml" if suffix_of(path) in (".rdf", ".owl") else None


def read_skos(path: Path, format: str) -> Graph:
    """Read the concepts. A code is a URI; notations and the labels of other languages are aliases."""
    statements = _statements(path, format)
    broader = defaultdict(list, statements[_SKOS + "broader"])
    for parent, children in statements[_SKOS + "narrower"].items():
        for child in children:
            broader[child].append(parent)
    labels = _labels(statements)
    typed = [subject for subject, types in statements[_TYPE].items() if _SKOS + "Concept" in map(str, types)]
    linked = [concept for child, parents in broader.items() for concept in (child, *parents) if concept in labels]
    deprecated = {subject for subject, values in statements[_DEPRECATED].items() if str(values[0]) in ("true", "1")}
    tops = [*statements[_SKOS + "topConceptOf"], *chain(*statements[_SKOS + "hasTopConcept"].values())]
    concepts = dict.fromkeys(concept for concept in [*typed, *linked, *tops] if concept not in deprecated)
    if not concepts:
        raise not_a_taxonomy(path, "its RDF holds no SKOS concept")
    language = _language([label for concept in concepts for label in labels.get(concept, ())])

    def texts(concept: Any, *predicates: str) -> list[str]:
        literals = [literal for name in predicates for literal in statements[_SKOS + name].get(concept, ())]
        return [_text(literal) for literal in literals if _language_of(literal) in (language, "")]

    def live_parents(concept: Any) -> list[Any]:
        """A deprecated parent gives way to the concept that replaced it, or else to its own parents."""
        found = list(broader[concept])
        for parent in found:  # which grows
            if parent in deprecated:
                successors = [other for other in statements[_REPLACED_BY].get(parent, ()) if other != concept]
                found += [other for other in successors[:1] or broader[parent] if other not in found]
        return [parent for parent in found if parent in concepts]

    graph: Graph = {}
    for concept in concepts:
        names = sorted(
            labels.get(concept, ()), key=lambda label: (_language_of(label) != language, _language_of(label))
        )
        graph[concept] = Category(
            name=_text(names[0]) if names else _code(concept) or "?",
            code=_code(concept),
            parents=live_parents(concept),
            description="; ".join(texts(concept, "definition", "scopeNote", "altLabel")),
            aliases=[*map(_text, names[1:]), *map(_text, statements[_SKOS + "notation"].get(concept, ()))],
        )
    for old, successors in statements[_REPLACED_BY].items():
        if old not in graph and len(successors) == 1 and successors[0] in graph:
            graph[successors[0]].aliases.append(_code(old))
    return graph


def _statements(path: Path, format: str) -> Statements:
    try:
        import rdflib
    except ImportError:
        raise InputError(f"{path}: reading SKOS needs rdflib: pip install 'hierle[skos]'") from None
    statements: Statements = defaultdict(dict)

    class Collector(rdflib.Graph):
        """Keeps the order of the file, which a graph would lose, so that "the first parent" means something."""

        def add(self, triple: Any) -> Any:
            subject, predicate, value = triple
            statements[str(predicate)].setdefault(subject, []).append(value)
            return self

    with open_bytes(path) as stream:
        data = stream.read()
    logging.getLogger("rdflib").setLevel(logging.ERROR)  # it remarks on odd dates and URIs, which we do not read
    normalises, rdflib.NORMALIZE_LITERALS = rdflib.NORMALIZE_LITERALS, False  # or the notation 007 would become 7
    try:
        Collector().parse(data=_decoded(path, data, format), format=format, publicID=_BASE)
    except InputError:
        raise
    except Exception as error:  # rdflib's parsers raise errors of many unrelated types
        cause = ascii(" ".join(str(error).split())[:120])
        name = "RDF/XML" if format == "xml" else "Turtle"
        raise InputError(f"{path}: this is not valid {name} ({cause}): export it again") from None
    finally:
        rdflib.NORMALIZE_LITERALS = normalises
    return statements


def _decoded(path: Path, data: bytes, format: str) -> str:
    """Decode Turtle, or XML as it declares. Its entities are refused: one can stand for a file, or for gigabytes."""
    declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w.-]+)""", data)
    encoding = "utf-16" if data[:2] in _UTF_16 else declared[1].decode() if declared else "utf-8-sig"
    text = re.sub(r"^<\?xml[^>]*>", "", data.decode(encoding))
    if format == "xml" and "<!ENTITY" in text:
        raise InputError(f"{path}: it declares XML entities, which are never expanded: save it as Turtle")
    return text


def _labels(statements: Statements) -> dict[Any, list[Any]]:
    """The preferred labels of each subject that has any, in all languages."""
    forms = statements[_SKOS_XL + "literalForm"]
    extended = {
        subject: [form for label in labels for form in forms.get(label, ())]
        for subject, labels in statements[_SKOS_XL + "prefLabel"].items()
    }
    found = statements[_LABEL] | extended | statements[_SKOS + "prefLabel"]
    return {subject: filled for subject, labels in found.items() if (filled := list(filter(_text, labels)))}


def _language(labels: list[Any]) -> str:
    """English if nearly every concept has a label in it, and otherwise the commonest language."""
    counts = Counter(map(_language_of, labels))
    commonest = min(counts, key=lambda language: (-counts[language], language), default="")
    return "en" if counts["en"] >= _MIN_ENGLISH_SHARE * counts[commonest] else commonest


def _language_of(literal: Any) -> str:
    """A literal's language, with its script but not its region. The regions of Chinese stand for its scripts."""
    language, *subtags = (getattr(literal, "language", None) or "").lower().split("-")
    if language == "zh":
        return "zh-hant" if "hans" not in subtags and {"hant", "tw", "hk", "mo"}.intersection(subtags) else "zh"
    return "-".join([language, *(subtag for subtag in subtags[:1] if len(subtag) == 4)])


def _text(literal: Any) -> str:
    return trimmed(" ".join(str(literal).split()))


def _code(concept: Any) -> str:
    """A concept's URI. A blank node has only a name that the parser made up."""
    return "" if type(concept).__name__ == "BNode" else trimmed(str(concept)).removeprefix(_BASE)
