"""``update``: teach a saved model new rows, without the documents that it learnt before."""

from argparse import Namespace

from pipeline.commands import options, summary
from pipeline.commands.session import record_beside, started
from pipeline.workflows.update import update


def run(args: Namespace) -> None:
    """Update, and print what was added."""
    with started(args, args.model, record_beside(args.model)) as session:
        request = options.corpus(args, args.model)
        updated = update(args.model, request, options.gate(args), session.context, inner_labels=args.inner_labels)
        session.record.update(model_id=updated.old_id, rows=updated.n_added)
        if updated.saved is None:
            session.lines.append(summary.entry("Unchanged", f"{args.model} has learnt {request} already"))
            return
        session.lines.append(summary.entry("Added", summary.counted(updated.n_added, "document")))
        session.add_model(updated.saved)
        session.lines += summary.written(args.model)
