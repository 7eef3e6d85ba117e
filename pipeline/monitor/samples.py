"""Score the results against the random samples that people have labelled."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.inbox.results import Result
from pipeline.monitor.tally import Tallies, as_names, day_of, is_right, rows_of
from pipeline.reading.correction_files import Correction, read_corrections
from pipeline.reading.labels.cells import LabelRules
from pipeline.reading.options import ReadOptions
from pipeline.tree.taxonomy import LabelPath, Taxonomy, joined

Answer = tuple[Result, dict[str, Any]]  # a row of the results


def add_samples(
    tallies: Tallies, results: Sequence[Result], files: Sequence[Path], date_column: str | None
) -> list[str]:
    """Add each checked row to the tally of its answer, once; later files win. Return notes on what is left out."""
    codes = _codes(results)
    known = {path for tally in tallies.values() for path in tally.categories} | {(code,) for _, code in codes}
    multi_label = any("paths" in result.columns.optional for result in results)
    tree = Taxonomy(known) if known else None
    rules = LabelRules(multi_label=multi_label, taxonomy=tree, taxonomy_title="the results", allow_unknown=True)
    checked = [row for file in files for row in _sample(file, rules)]
    checks, n_missing, n_learnt = {}, 0, 0
    for row, answer in zip(checked, _answers(checked, results, date_column), strict=True):
        if answer is None:
            n_missing += 1
            continue
        result, found = answer
        if result.model_id != row.review["model_id"] and result.time > datetime.fromisoformat(row.review["drawn_at"]):
            n_learnt += 1
        elif row.paths or (result.path, found["row"]) not in checks:
            labels = [codes.get((result.model_id, joined(path)), path) for path in row.paths]
            outcome = is_right(result, as_names(found["best"]), labels) if labels else None
            checks[result.path, found["row"]] = day_of(result, found["day"]), result.model_id, row.file.name, outcome
    for day, model_id, origin, outcome in checks.values():
        tallies[day, model_id].checks[origin, outcome] += 1
    for name in (file.name for file in files):
        if {outcome for *_, origin, outcome in checks.values() if origin == name} == {False, None}:
            raise InputError(
                f"{name}: only wrong answers are filled in, and a blank confirms nothing: fill in the rest"
            )
    left_out = {
        "rows of the samples that are not in the results": n_missing,
        "rows that another model answered after their sample was drawn, as it may have learnt them": n_learnt,
        "rows that were skipped in a sample, which widen its interval": sum(not row.paths for row in checked),
    }
    notes = [f"Left out of the accuracy: {which} ({n:,})." for which, n in left_out.items() if n]
    return notes + ([] if checked else ["No row of the samples is filled in."])


def _sample(file: Path, rules: LabelRules) -> list[Correction]:
    """Read a sample as far as a person got. The rows are in random order, so those are a random sample too."""
    rows = read_corrections(file, ReadOptions(), rules)
    for row in rows:
        try:
            int(row.review["draw"]), int(row.review["digest"][1:], 16), datetime.fromisoformat(row.review["drawn_at"])
        except (KeyError, ValueError):
            raise InputError(
                f"{file}, row {row.row:,}: it is not as `review --random` wrote it, and only a random sample measures "
                "accuracy: draw one, and keep all its columns"
            ) from None
    last = max((int(row.review["draw"]) for row in rows if row.paths), default=0)
    return [row for row in rows if int(row.review["draw"]) <= last]


def _codes(results: Sequence[Result]) -> dict[tuple[str, str], LabelPath]:
    """The paths by model and code, as far as the results show them. Any other code is no row's answer."""
    codes: dict[tuple[str, str], LabelPath] = {}
    for result in results:
        name = result.columns.optional.get("code")
        for rows in rows_of(result, [name, "path"], None) if name else ():
            firsts = rows.take(pc.index_in(pc.unique(rows[name]).drop_null(), rows[name]))
            codes |= {(result.model_id, row[name]): tuple(row["path"]) for row in firsts.to_pylist()}
    return codes


def _answers(checked: list[Correction], results: Sequence[Result], date_column: str | None) -> list[Answer | None]:
    """Find each row's answer by its text and, among equal texts, by its file, id and row.

    The results of earlier releases may not know their texts. The other three must then all agree, and only once.
    """
    by_key: dict[int | str, list[int]] = defaultdict(list)
    for at, row in enumerate(checked):
        by_key[int(row.review["digest"][1:], 16)].append(at)
        by_key[row.id].append(at)
    wanted = {"id": pa.array([row.id for row in checked], pa.string())}
    wanted["digest"] = pa.array([key for key in by_key if isinstance(key, int)], pa.uint64())
    best: list[tuple[tuple[bool, ...], Answer | None]] = [((), None)] * len(checked)
    for result in results:
        stored, start = result.rows(), 0
        key = "digest" if stored.has_texts else "id"
        for rows in rows_of(result, ["id", "source", "row"], date_column):
            if stored.has_texts:
                rows = rows.append_column(key, pa.array(stored.keys("text")[start : start + len(rows)]))
                start += len(rows)
            for found in rows.filter(pc.is_in(rows[key], wanted[key])).to_pylist():
                for at in by_key[found[key]]:
                    row = checked[at]
                    short, long = sorted((f"/{row.review['source']}", f"/{found['source']}"), key=len)
                    agreed = long.endswith(short), row.id == found["id"], row.review["row"] == str(found["row"])
                    rank = (*agreed, stored.has_texts)
                    if rank >= best[at][0] and (stored.has_texts or all(agreed)):
                        best[at] = rank, None if rank == best[at][0] and not stored.has_texts else (result, found)
    return [answer for _, answer in best]
