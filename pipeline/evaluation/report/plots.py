"""The report's plots, as inline SVG that the page's own style sheet colours. They hold numbers, and no user's text."""

from math import floor, sqrt
from typing import Any

import pygal
from markupsafe import Markup
from pygal.etree import etree
from pygal.style import Style

from pipeline.evaluation.thresholds import Bin, Cut

# The classes of pygal's backgrounds, and of what it draws only for its scripts, which the page does not load.
_UNUSED = ("background", "tooltip-overlay", "text-overlay")
_FONTS = Style(label_font_size=13, major_label_font_size=13, title_font_size=14)
STYLE: dict[str, Any] = {"width": 460, "height": 330, "margin": 6, "margin_right": 16, "show_legend": False}
STYLE |= {"style": _FONTS, "js": [], "css": []}


def coverage_plot(cuts: list[Cut], advised: list[Cut], n_rows: int) -> Markup:
    """Plot precision against the share of the rows answered in full, with a dot for each advised threshold."""
    in_full = [(cut.n_full_rows / n_rows, cut.n_full_right / cut.n_full) for cut in cuts]
    given = [(cut.n_full_rows / n_rows, cut.n_given_right / cut.n_given) for cut in cuts]
    lowest = min(precision for _, precision in in_full + given)
    step = next(step for step in (1, 2, 5, 10, 20) if 100 * (1 - lowest) <= 7 * step)
    ticks = range(min(floor(100 * lowest / step) * step, 100 - 2 * step), 101, step)
    chart = _chart("Rows answered in full", "Precision", ticks)
    chart.add("", given, show_dots=False)
    chart.add("", in_full, show_dots=False)
    chart.add("", [in_full[cuts.index(cut)] for cut in advised], stroke=False, dots_size=5)
    return inline(chart, "Precision against the share of rows answered in full")


def reliability_plot(bins: list[Bin]) -> Markup:
    """Plot accuracy against confidence. A dot's size follows its rows, and its bar is the 95% interval."""
    chart = _chart("Confidence", "Answers that are right", range(0, 101, 20))
    largest = max(each.n_answers for each in bins)
    ends = (((each.confidence, each.accuracy.low), (each.confidence, each.accuracy.high), None) for each in bins)
    dots = [
        {"value": (each.confidence, each.accuracy.value), "node": {"r": 3 + 6 * sqrt(each.n_answers / largest)}}
        for each in bins
    ]
    chart.add("", [(0, 0), (1, 1)], show_dots=False)
    chart.add("", [end for bar in ends for end in bar], show_dots=False, allow_interruptions=True)
    chart.add("", dots, stroke=False)
    return inline(chart, "Accuracy against confidence")


def _chart(x_title: str, y_title: str, y_ticks: range) -> Any:
    def percentages(ticks: range) -> list[dict[str, object]]:
        return [{"value": tick / 100, "label": f"{tick}%"} for tick in ticks]

    return pygal.XY(
        **STYLE,
        x_title=x_title,
        y_title=y_title,
        xrange=(0, 1),
        range=(y_ticks[0] / 100, 1),
        x_labels=percentages(range(0, 101, 20)),
        y_labels=percentages(y_ticks),
    )


def inline(chart: Any, description: str) -> Markup:
    """Return the drawing alone, without pygal's script, style sheet, random id and dated comments."""
    svg = chart.render_tree()
    for parent in list(svg.iter()):
        for child in list(parent):
            drawn = child.tag in ("g", "path", "circle", "rect", "text")
            if not drawn or child.get("class", "").endswith(_UNUSED):
                parent.remove(child)
    del svg.attrib["id"]
    svg.attrib.update({"role": "img", "aria-label": description})
    return Markup(etree.tostring(svg, encoding="unicode"))
