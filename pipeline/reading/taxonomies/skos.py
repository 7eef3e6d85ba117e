"""SKOS vocabularies in Turtle or RDF/XML, read by rdflib. Nothing is fetched, and no XML entity is expanded."""

import codecs
import logging
import re
from collections import Counter, defaultdict
from itertools import chain
from pathlib import Path
from typing import Any

import rdflib
from rdflib.namespace import DCTERMS, OWL, RDF, RDFS, SKOS

from pipeline.errors import InputError
from pipeline.reading.labels.cells import trimmed
from pipeline.reading.streams import open_bytes
from pipeline.reading.taxonomies.graph import Category, Graph, as_taxonomy
from pipeline.reading.taxonomies.sheet import not_a_taxonomy
from pipeline.tree.taxonomy import Taxonomy

_SKOS_XL = rdflib.Namespace("http://www.w3.org/2008/05/skos-xl#")
_BASE = "http://base.invalid/"  # for relative URIs, which must not depend on where the file lies
_MIN_ENGLISH_SHARE = 0.9

Links = dict[Any, list[Any]]  # for one predicate: each subject's objects, in the order of the file


class _Statements(rdflib.Graph):
    """Takes what the parser adds, in order. No store of rdflib promises that, and "the first parent" needs it."""

    def __init__(self) -> None:
        super().__init__()
        self.of: dict[Any, Links] = defaultdict(lambda: defaultdict(list))  # by predicate

    def add(self, triple: Any) -> Any:
        subject, predicate, value = triple
        self.of[predicate][subject].append(value)
        return self


def read_skos(path: Path, format: str) -> Taxonomy:
    """Read the concepts. A code is a URI; notations and the labels of other languages are aliases."""
    rdf = _parsed(path, format)
    broader, replacements, notations = rdf[SKOS.broader], rdf[DCTERMS.isReplacedBy], rdf[SKOS.notation]
    for parent, children in rdf[SKOS.narrower].items():
        for child in children:
            broader[child].append(parent)
    labels, kinds_of_note = _labels(rdf), [rdf[SKOS.definition], rdf[SKOS.scopeNote], rdf[SKOS.altLabel]]
    typed = [subject for subject, types in rdf[RDF.type].items() if SKOS.Concept in types]
    linked = [concept for child, parents in broader.items() for concept in (child, *parents) if labels.get(concept)]
    found = [*typed, *linked, *rdf[SKOS.topConceptOf], *chain(*rdf[SKOS.hasTopConcept].values())]
    deprecated = {subject for subject, values in rdf[OWL.deprecated].items() if str(values[0]) in ("true", "1")}
    concepts = dict.fromkeys(concept for concept in found if concept not in deprecated)
    if not concepts:
        raise not_a_taxonomy(path, "its RDF holds no SKOS concept")
    language = _language([label for concept in concepts for label in labels.get(concept, ())])

    def live_parents(concept: Any) -> list[Any]:
        """A deprecated parent gives way to the concept that replaced it, or else to its own parents."""
        found = list(broader[concept])
        for parent in found:  # which grows
            if parent in deprecated:
                successors = [other for other in replacements[parent] if other != concept]
                found += [other for other in successors[:1] or broader[parent] if other not in found]
        return [parent for parent in found if parent in concepts]

    graph: Graph = {}
    for concept in concepts:
        names = sorted(labels.get(concept, ()), key=lambda name: (_language_of(name) != language, _language_of(name)))
        notes = [note for kind in kinds_of_note for note in kind[concept] if _language_of(note) in (language, "")]
        graph[concept] = Category(
            name=_text(names[0]) if names else _code(concept) or "?",
            code=_code(concept),
            parents=live_parents(concept),
            description="; ".join(map(_text, notes)),
            aliases=list(map(_text, [*names[1:], *notations[concept]])),
        )
    for old, successors in replacements.items():
        if old not in graph and len(set(successors)) == 1 and successors[0] in graph:
            graph[successors[0]].aliases.append(_code(old))
    return as_taxonomy(graph, path)


def _parsed(path: Path, format: str) -> dict[Any, Links]:
    logging.getLogger("rdflib").setLevel(logging.ERROR)  # it remarks on odd dates and URIs, which we do not read
    normalises, rdflib.NORMALIZE_LITERALS = rdflib.NORMALIZE_LITERALS, False  # or the notation 007 would become 7
    try:
        statements = _Statements()
        statements.parse(data=_decoded(path, format), format=format, publicID=_BASE)
        return statements.of
    except InputError:
        raise
    except Exception as error:  # rdflib's parsers raise errors of many unrelated types
        cause = ascii(" ".join(str(error).split())[:120])
        name = "RDF/XML" if format == "xml" else "Turtle"
        raise InputError(f"{path}: this is not valid {name} ({cause}): export it again") from None
    finally:
        rdflib.NORMALIZE_LITERALS = normalises


def _decoded(path: Path, format: str) -> str:
    """Decode Turtle, or XML as it declares. Its entities are refused: one can stand for a file, or for gigabytes."""
    with open_bytes(path) as stream:
        data = stream.read()
    declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w.-]+)""", data)
    unicode = "utf-16" if data[:2] in (codecs.BOM_LE, codecs.BOM_BE) else "utf-8-sig"
    text = re.sub(r"^<\?xml[^>]*>", "", data.decode(declared[1].decode() if declared else unicode))
    if format == "xml" and "<!ENTITY" in text:
        raise InputError(f"{path}: it declares XML entities, which are never expanded: save it as Turtle")
    return text


def _labels(rdf: dict[Any, Links]) -> Links:
    """The preferred labels of each subject, in all languages."""
    forms, named = rdf[_SKOS_XL.literalForm], rdf[_SKOS_XL.prefLabel]
    extended = {subject: [form for label in labels for form in forms[label]] for subject, labels in named.items()}
    found = rdf[RDFS.label] | extended | rdf[SKOS.prefLabel]
    return {subject: list(filter(_text, labels)) for subject, labels in found.items()}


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
    return "" if isinstance(concept, rdflib.BNode) else trimmed(str(concept)).removeprefix(_BASE)
