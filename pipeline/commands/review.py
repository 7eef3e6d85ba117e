"""``review``: choose the rows most worth labelling, the labels most likely to be wrong, or a random sample."""

from argparse import Namespace
from dataclasses import replace

from pipeline.commands import options, summary
from pipeline.commands.session import record_beside, started
from pipeline.workflows.review import review_corpus, review_input


def run(args: Namespace) -> None:
    """Write the sheet, and say what to do with it."""
    with started(args, args.output, record_beside(args.output)) as session:
        context = session.run
        if args.corpus:
            request = options.corpus(args, args.output)
            review = review_corpus(request, options.settings(args), args.rows, args.output, context)
            read, passed_over = "labelled row", "without a label"
        else:
            pool = replace(options.corpus(args, args.output, args.model), locations=tuple(args.input))
            seed = (args.seed or 0) if args.random else None
            review = review_input(args.model, pool, args.rows, args.output, context, seed)
            read, passed_over = "row" if args.random else "unlabelled row", "that have a label"
        chosen = f"{len(review.rows):,} of {summary.counted(review.n_read, read)}"
        if review.n_passed_over:
            chosen += f"; skipped {review.n_passed_over:,} {passed_over}"
        session.record["rows"] = len(review.rows)
        session.lines += [summary.entry("Chose", chosen), *summary.written(args.output)]
        if review.rows:
            where, command = (" in every row, from the top", "monitor") if args.random else ("", "fit")
            advice = f"fill in the column correction{where}, then give the file to {command} with --corrections"
            session.lines.append(summary.entry("Next", advice))
