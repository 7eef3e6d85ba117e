"""The tables, for the terminal or between the markers of a page."""

import re
from collections.abc import Iterable
from pathlib import Path

from benchmarks.markdown import paragraphs
from benchmarks.results import Results
from benchmarks.suites import SUITES, corpora
from pipeline.errors import InputError

MARKED = re.compile(r"(?P<start><!--benchmark:(?P<name>\S+?)-->\n).*?(?P<end><!--end-->)", re.DOTALL)


def sections(results: Results) -> dict[str, str]:
    """Return what stands at each marker. It is empty where there are no results."""
    sittings = sorted({f"{record['machine']}, {record['date']}" for record in results.records.values()})
    return {
        **{name: suite.tables(results.of(name)) for name, suite in SUITES.items()},
        "headline": corpora.headline(results.of("corpora")),
        "losses": corpora.losses(results.of("corpora")),
        "conditions": f"Processor and date: {'; '.join(sittings)}.",
    }


def tables(results: Results, suites: Iterable[str]) -> str:
    """Return the tables of those suites that have results."""
    found = sections(results)
    return paragraphs(*(f"## {name}\n\n{found[name]}" for name in suites if found[name]))


def update(page: Path, results: Results) -> None:
    """Replace what stands between the page's markers. A suite with no results keeps its tables."""
    found = sections(results)

    def filled(marked: re.Match[str]) -> str:
        if marked["name"] not in found:
            raise InputError(f"{page} has a marker for {marked['name']}: choose from {', '.join(found)}")
        return f"{marked['start']}\n{found[marked['name']]}\n\n{marked['end']}" if found[marked["name"]] else marked[0]

    text, n_markers = MARKED.subn(filled, page.read_text(encoding="utf-8") if page.is_file() else "")
    if not n_markers:
        raise InputError(f"{page} has no markers: put <!--benchmark:SUITE--> and <!--end--> on lines of their own")
    page.write_text(text, encoding="utf-8")
