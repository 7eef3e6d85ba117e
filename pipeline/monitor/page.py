"""The tallies by day, week or month: as ``monitor.parquet``, and as a page with plots."""

from collections import Counter
from collections.abc import Sequence
from datetime import date, timedelta
from itertools import accumulate
from pathlib import Path
from typing import Any

import pyarrow as pa
import pygal
from markupsafe import Markup

from pipeline.evaluation.report import plots
from pipeline.evaluation.report.html import render
from pipeline.monitor.tally import LABELS, Tallies, Tally, totals
from pipeline.runtime.documents import PATH_TYPE
from pipeline.stage5_predict.decision import STATUSES
from pipeline.tree.taxonomy import LabelPath

N_MOVERS = 5
MAX_PLOTTED = 120  # periods
_MOVERS = pa.list_(pa.struct({"path": PATH_TYPE, "share": pa.float64(), "change": pa.float64()}))
SCHEMA = pa.schema(
    {"period": pa.date32(), "period_length": pa.string(), "model_id": pa.string()}
    | dict.fromkeys(("rows", *STATUSES), pa.int64())
    | {"mean_confidence": pa.float64(), "grew": _MOVERS, "shrank": _MOVERS, "alarms": pa.list_(pa.string())}
    | dict.fromkeys(("accuracy", "accuracy_low", "accuracy_high"), pa.float64())
    | {"n_checked": pa.int64(), "accuracy_from": pa.string()}
)


def summarise(days: Tallies, by: str | None, **context: Any) -> tuple[pa.Table, str]:
    """Return the table, with a row for each period and model, and the page. ``context`` goes to its template."""
    span = (max(days)[0] - min(days)[0]).days
    by = by or ("day" if span < 45 else "week" if span < 365 else "month")
    by_period = totals(days, lambda day, _: _start(day, by))
    so_far = accumulate((tally.categories for tally in by_period.values()), initial=Counter[LabelPath]())
    before = dict(zip(by_period, so_far, strict=False))
    rows = [
        {"period": start, "period_length": by, "model_id": model_id, **_figures(tally, before[start])}
        for (start, model_id), tally in totals(days, lambda day, model_id: (_start(day, by), model_id)).items()
    ]
    periods = {start: _figures(tally, before[start]) for start, tally in by_period.items()}
    models = totals(days, lambda _, model_id: model_id)
    context |= {"by": by, "rows": rows, "periods": periods, "models": models, "plots": _plots(periods, by)}
    page = render(Path(__file__).with_name("monitor.html"), **context, statuses=STATUSES)
    return pa.Table.from_pylist(rows, SCHEMA), page


def _start(day: date, by: str) -> date:
    return day - timedelta({"day": 0, "week": day.weekday(), "month": day.day - 1}[by])


def _figures(tally: Tally, before: Counter[LabelPath]) -> dict[str, Any]:
    """A random sample is preferred to labels in the input, as the rows that have a label may be the easy ones."""
    samples = list({origin for origin, found in tally.checks if origin != LABELS and found is not None})
    n_checked, accuracy = tally.accuracy(samples or [LABELS])
    now, n_now, n_before = tally.categories, tally.categories.total(), before.total()
    shares = {path: now[path] / n_now for path in sorted(now | before)} if now and before else {}
    changes = Counter({path: share - before[path] / n_before for path, share in shares.items()})
    movers = {path: {"path": path, "share": shares[path], "change": changes[path]} for path in shares}
    return {
        "rows": tally.statuses.total(),
        **{status: tally.statuses[status] for status in STATUSES},
        "mean_confidence": tally.confidence_sum / n_now if now else None,
        "grew": [movers[path] for path, _ in (+changes).most_common(N_MOVERS)],
        "shrank": [movers[path] for path, _ in (-changes).most_common(N_MOVERS)],
        "alarms": tally.alarms,
        "accuracy": accuracy and accuracy.value,
        "accuracy_low": accuracy and accuracy.low,
        "accuracy_high": accuracy and accuracy.high,
        "n_checked": n_checked,
        "accuracy_from": accuracy and ("sample" if samples else "labels"),
    }


def _plots(periods: dict[date, dict[str, Any]], by: str) -> dict[str, Markup]:
    """Plot the latest periods. One without rows is a gap."""
    starts = [max(periods)]
    while starts[0] > min(periods) and len(starts) < MAX_PLOTTED:
        starts.insert(0, _start(starts[0] - timedelta(1), by))
    labels = [start.isoformat()[: 7 if by == "month" else 10] for start in starts]
    step = -(-len(labels) // 4)
    options = plots.STYLE | {"height": 260, "margin_right": 30, "truncate_label": -1, "show_minor_x_labels": False}
    options |= {"x_labels": labels, "x_labels_major": labels[::-step], "max_scale": 6, "allow_interruptions": True}

    def plot(chart: Any, names: Sequence[str], description: str) -> Markup:
        for name in names:
            chart.add("", [periods.get(start, {}).get(name) for start in starts])
        return plots.inline(chart, f"{description}, by {by}")

    shares = options | {"range": (0, 1), "value_formatter": "{:.0%}".format, "dots_size": 3.5}
    return {
        "rows": plot(pygal.StackedBar(**options, value_formatter="{:,.0f}".format), STATUSES, "Rows and statuses"),
        "confidence": plot(pygal.Line(**shares), ["mean_confidence"], "Mean confidence"),
        "accuracy": plot(pygal.Line(**shares), ["accuracy_low", "accuracy", "accuracy_high"], "Measured accuracy"),
    }
