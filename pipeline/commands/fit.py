"""``fit``: train on every labelled training row, and save the model."""

from argparse import Namespace

from pipeline.commands import options, summary
from pipeline.commands.session import record_beside, started
from pipeline.workflows.fit import fit


def run(args: Namespace) -> None:
    """Train, and print what was learnt."""
    with started(args, args.model, record_beside(args.model)) as session:
        request = options.corpus(args, args.model)
        saved = fit(request, options.settings(args), args.model, options.gate(args), session.context)
        session.add_model(saved)
        session.record["rows"] = saved.model.info["n_train"]
        if saved.scores is None:
            session.lines += summary.validation(saved.model)
        session.lines += summary.written(args.model)
