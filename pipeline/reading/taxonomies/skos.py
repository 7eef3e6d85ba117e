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

Statements = dict[Any, dict[Any, list[Any]]]  # predicate, subject, then the objects in the order of the file


def read_skos(path: Path, format: str) -> Taxonomy:
    """Read the concepts. A code is a URI; notations and the labels of other languages are aliases."""
    statements = _statements(path, format)
    broader = defaultdict(list, statements[SKOS.broader])
    for parent, children in statements[SKOS.narrower].items():
        for child in children:
            broader[child].append(parent)
    labels = _labels(statements)
    typed = [subject for subject, types in statements[RDF.type].items() if SKOS.Concept in types]
    linked = [concept for child, parents in broader.items() for concept in (child, *parents) if concept in labels]
    deprecated = {subject for subject, values in statements[OWL.deprecated].items() if str(values[0]) in ("true", "1")}
    tops = [*statements[SKOS.topConceptOf], *chain(*statements[SKOS.hasTopConcept].values())]
    concepts = dict.fromkeys(concept for concept in [*typed, *linked, *tops] if concept not in deprecated)
    if not concepts:
        raise not_a_taxonomy(path, "its RDF holds no SKOS concept")
    language = _language([label for concept in concepts for label in labels.get(concept, ())])

    def live_parents(concept: Any) -> list[Any]:
        """A deprecated parent gives way to the concept that replaced it, or else to its own parents."""
        found = list(broader[concept])
        for parent in found:  # which grows
            if parent in deprecated:
                successors = [other for other in statements[DCTERMS.isReplacedBy].get(parent, ()) if other != concept]
                found += [other for other in successors[:1] or broader[parent] if other not in found]
        return [parent for parent in found if parent in concepts]

    graph: Graph = {}
    for concept in concepts:
        names = sorted(labels.get(concept, ()), key=lambda name: (_language_of(name) != language, _language_of(name)))
        notes = chain(*(statements[kind].get(concept, ()) for kind in (SKOS.definition, SKOS.scopeNote, SKOS.altLabel)))
        graph[concept] = Category(
            name=_text(names[0]) if names else _code(concept) or "?",
            code=_code(concept),
            parents=live_parents(concept),
            description="; ".join(_text(note) for note in notes if _language_of(note) in (language, "")),
            aliases=[*map(_text, names[1:]), *map(_text, statements[SKOS.notation].get(concept, ()))],
        )
    for old, successors in statements[DCTERMS.isReplacedBy].items():
        if old not in graph and len(successors) == 1 and successors[0] in graph:
            graph[successors[0]].aliases.append(_code(old))
    return as_taxonomy(graph, path)


def _statements(path: Path, format: str) -> Statements:
    statements: Statements = defaultdict(dict)

    class Collector(rdflib.Graph):
        """Keeps the order of the file, which a graph would lose, so that "the first parent" means something."""

        def add(self, triple: Any) -> Any:
            subject, predicate, value = triple
            statements[predicate].setdefault(subject, []).append(value)
            return self

    logging.getLogger("rdflib").setLevel(logging.ERROR)  # it remarks on odd dates and URIs, which we do not read
    normalises, rdflib.NORMALIZE_LITERALS = rdflib.NORMALIZE_LITERALS, False  # or the notation 007 would become 7
    try:
        Collector().parse(data=_decoded(path, format), format=format, publicID=_BASE)
    except InputError:
        raise
    except Exception as error:  # rdflib's parsers raise errors of many unrelated types
        cause = ascii(" ".join(str(error).split())[:120])
        name = "RDF/XML" if format == "xml" else "Turtle"
        raise InputError(f"{path}: this is not valid {name} ({cause}): export it again") from None
    finally:
        rdflib.NORMALIZE_LITERALS = normalises
    return statements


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


def _labels(statements: Statements) -> dict[Any, list[Any]]:
    """The preferred labels of each subject that has any, in all languages."""
    forms = statements[_SKOS_XL.literalForm]
    extended = {
        subject: [form for label in labels for form in forms.get(label, ())]
        for subject, labels in statements[_SKOS_XL.prefLabel].items()
    }
    found = statements[RDFS.label] | extended | statements[SKOS.prefLabel]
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
    return "" if isinstance(concept, rdflib.BNode) else trimmed(str(concept)).removeprefix(_BASE)
