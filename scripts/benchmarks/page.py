"""The tables, for the terminal or between the markers of a page."""

import re
from collections.abc import Iterable
from pathlib import Path

from benchmarks import plot
from benchmarks.markdown import paragraphs
from benchmarks.programs import BASELINE
from benchmarks.results import Results
from benchmarks.suites import SUITES
from pipeline.errors import InputError
from pipeline.runtime.atomic import write_text

MARKED = re.compile(r"(?P<start><!-- benchmark: (?P<name>\S+) -->\n).*?(?P<end><!-- end -->)", re.DOTALL)
CONDITIONS = "conditions"  # a marker beside the suites' own
PLOT = "benchmark.svg"


def tables(results: Results, suites: Iterable[str]) -> str:
    """Return the tables of those suites that have results."""
    sections = (f"## {name}\n\n{SUITES[name].tables(results.of(name))}" for name in suites if results.of(name))
    return paragraphs(*sections, _conditions(results))


def update(page: Path, results: Results) -> None:
    """Replace what stands between the page's markers, and draw the plot beside it.

    A suite with no results keeps its tables. The baseline is left out, as the page describes one version.
    """
    results = results.without(BASELINE)

    def filled(marked: re.Match[str]) -> str:
        name = marked["name"]
        if name == CONDITIONS:
            content = _conditions(results)
        elif name not in SUITES:
            raise InputError(f"{page} has a marker for {name}, which is no suite: choose from {', '.join(SUITES)}")
        elif records := results.of(name):
            content = SUITES[name].tables(records)
        else:
            return marked[0]
        return f"{marked['start']}\n{content}\n\n{marked['end']}"

    text, n_markers = MARKED.subn(filled, page.read_text(encoding="utf-8") if page.is_file() else "")
    if not n_markers:
        raise InputError(f"{page} has no markers: put <!-- benchmark: SUITE --> and <!-- end --> on lines of their own")
    write_text(page, text)
    if series := plot.points(results.of("peers")):
        write_text(page.with_name(PLOT), plot.draw(series))


def _conditions(results: Results) -> str:
    sittings = sorted({f"{record['machine']}, {record['date']}" for record in results.records.values()})
    return f"Processor and date: {'; '.join(sittings)}."
