"""Accuracy against time, both taken from hierle's on the same corpus, so that all the corpora share one picture."""

from math import ceil, floor, log2

import pygal
from pygal.etree import etree
from pygal.style import Style

from benchmarks.markdown import Records, finished
from benchmarks.programs import NAMES

Series = dict[str, list[tuple[float, float]]]
COLOURS = ("#111111", "#1a63c6", "#e69f00", "#d55e00", "#009e73", "#cc79a7", "#56b4e9", "#7b3fb5", "#888888", "#8c6d31")
GUIDES = {"guide_stroke_color": "#ddd", "major_guide_stroke_color": "#ddd", "major_guide_stroke_dasharray": "4,4"}


def points(records: Records) -> Series:
    """Return for each program (its time as doublings of hierle's, its accuracy less hierle's in points)."""
    found: Series = {program: [] for program in NAMES}
    for key, run in records.items():
        ours = finished(records.get(key._replace(program="hierle")))
        if "accuracy" in ours and finished(run):
            doublings = log2(run["cpu_seconds"] / ours["cpu_seconds"])
            found[key.program].append((doublings, 100 * (run["accuracy"] - ours["accuracy"])))
    return {program: sorted(set(dots)) for program, dots in found.items() if dots}


def draw(series: Series) -> str:
    """Return the plot as SVG, with a dot for each run that finished."""
    across, up = zip(*(dot for dots in series.values() for dot in dots), strict=True)
    doublings = range(floor(min(across) - 0.1), ceil(max(across) + 0.1) + 1)
    step = 2 if max(up) - min(up) < 20 else 5
    heights = range(step * floor(min(up) / step - 0.1), step * ceil(max(up) / step + 0.1) + 1, step)
    sizes = dict.fromkeys(("label_font_size", "major_label_font_size", "legend_font_size", "title_font_size"), 14)
    chart = pygal.XY(
        width=860,
        height=480,
        stroke=False,
        show_x_guides=True,
        truncate_legend=-1,
        x_title="Processor time, as a multiple of hierle's (a dot for each corpus)",
        y_title="Accuracy less hierle's, in points",
        xrange=(doublings[0], doublings[-1]),
        range=(heights[0], heights[-1]),
        x_labels=[{"value": tick, "label": f"{2**tick:g}×"} for tick in doublings],
        y_labels=[{"value": tick, "label": f"{tick:+}" if tick else "0"} for tick in heights],
        style=Style(background="#fff", font_family="sans-serif", colors=COLOURS, **GUIDES, **sizes),
        js=[],
    )
    chart.uuid = "benchmark"
    for program, dots in series.items():
        chart.add(NAMES[program], dots, dots_size=9 if program == "hierle" else 5)
    svg = chart.render_tree()
    for parent in list(svg.iter()):
        parent[:] = [child for child in parent if child.tag not in ("script", "desc", etree.Comment)]
    return etree.tostring(svg, encoding="unicode") + "\n"
