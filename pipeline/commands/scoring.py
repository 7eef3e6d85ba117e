"""The commands that score saved models: ``evaluate`` and ``compare``."""

from argparse import Namespace
from collections.abc import Sequence

from pipeline.commands import options, summary
from pipeline.commands.session import RECORD, started
from pipeline.evaluation.comparison import CategoryChange, Comparison
from pipeline.tree.taxonomy import joined
from pipeline.workflows import scoring


def evaluate(args: Namespace) -> None:
    """Write the metrics and the report, and print the main scores."""
    out = options.out_folder(args)
    with started(args, out, out / RECORD) as session:
        scores, identity, written = scoring.evaluate(
            args.model,
            options.corpus(args),
            out,
            session.run,
            inner_labels=args.inner_labels,
            report=not args.no_report,
        )
        session.record.update(model_id=identity, rows=len(scores.scored))
        session.lines += summary.training(scores.model)
        session.add_scores(scores)
        session.lines += summary.written(*written)


def compare(args: Namespace) -> None:
    """Print the comparison. Files are written only with ``--out``."""
    out = options.out_folder(args) if args.output else None
    with started(args, out, out and out / RECORD) as session:
        found, ids, written = scoring.compare(
            args.models, options.corpus(args), out, session.run, inner_labels=args.inner_labels
        )
        session.record.update(old_model_id=ids[0], model_id=ids[1], rows=found.n_rows)
        session.lines += [
            summary.entry("Scored", f"on {summary.counted(found.n_rows, f'{session.run.split} row')}"),
            summary.entry("Old", f"{found.old['accuracy']:.1%} right: {args.models[0]}, {ids[0]}"),
            summary.entry("New", f"{found.new['accuracy']:.1%} right: {args.models[1]}, {ids[1]}"),
            summary.entry("Verdict", found.sentence),
            summary.entry("Changed", _changed(found, listed=out is not None)),
            *summary.under("Gained", _categories(found.gains())),
            *summary.under("Lost", _categories(found.losses())),
            *summary.written(*written),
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
