"""``compare``: score two models on the same labelled rows."""

from argparse import Namespace
from collections.abc import Sequence

from pipeline.commands import options, summary
from pipeline.commands.session import RECORD, started
from pipeline.evaluation.comparison import CategoryChange, Comparison
from pipeline.tree.taxonomy import joined
from pipeline.workflows.compare import compare


def run(args: Namespace) -> None:
    """Print the comparison. Files are written only with ``--out``."""
    out = options.out_folder(args) if args.output else None
    old, new = args.models
    with started(args, out, out and out / RECORD) as session:
        compared = compare(old, new, options.corpus(args), out, session.context, inner_labels=args.inner_labels)
        comparison = compared.comparison
        session.record.update(old_model_id=compared.old_id, model_id=compared.new_id, rows=comparison.n_rows)
        session.lines += [
            summary.entry("Scored", f"on {summary.counted(comparison.n_rows, f'{compared.split} row')}"),
            summary.entry("Old", f"{comparison.old['accuracy']:.1%} right: {old}, {compared.old_id}"),
            summary.entry("New", f"{comparison.new['accuracy']:.1%} right: {new}, {compared.new_id}"),
            summary.entry("Verdict", comparison.sentence),
            summary.entry("Changed", _changed(comparison, listed=out is not None)),
            *summary.under("Gained", _categories(comparison.gains())),
            *summary.under("Lost", _categories(comparison.losses())),
            *summary.written(*compared.written),
        ]


def _changed(comparison: Comparison, listed: bool) -> str:
    if not comparison.n_changed:
        return "no answer"
    counts = f"{comparison.n_gained:,} became right, {comparison.n_lost:,} became wrong"
    return f"{summary.counted(comparison.n_changed, 'answer')}: {counts}" + ("" if listed else "; --out DIR lists them")


def _categories(changes: Sequence[CategoryChange]) -> list[str]:
    return [
        f"{joined(change.path)}: from {change.n_old_right:,} to {change.n_new_right:,} right, of {change.n_rows:,}"
        for change in changes
    ]
