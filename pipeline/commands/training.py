"""The commands that save a model: the whole run, ``fit`` and ``update``."""

from argparse import Namespace

from pipeline.commands import options, summary
from pipeline.commands.predict import add_predictions
from pipeline.commands.session import RECORD, Session, record_beside, started
from pipeline.evaluation import Evaluation
from pipeline.model.chain import Model
from pipeline.workflows import fit as fitting
from pipeline.workflows import update as updating


def whole_run(args: Namespace) -> None:
    """Run the five stages, and print the scores."""
    out = options.out_folder(args)
    with started(args, out, out / RECORD) as session:
        request = options.corpus(args, out / fitting.MODEL, out / fitting.PREDICTIONS)
        settings, predicting, gate = options.settings(args), options.predicting(args), options.gate(args)
        model, scores, statistics, written = fitting.whole_run(
            request, settings, predicting, out, gate, session.run, report=not args.no_report
        )
        _add_model(session, model, scores)
        add_predictions(session, statistics, model)
        if n_unlabelled := statistics.rows - (len(scores.scored) if scores else 0):
            session.lines.append(summary.entry("", f"{n_unlabelled:,} of them had no label (true_path is null)"))
        session.lines += summary.written(*written)


def fit(args: Namespace) -> None:
    """Train, and print what was learnt."""
    with started(args, args.model, record_beside(args.model)) as session:
        request = options.corpus(args, args.model)
        model, scores = fitting.fit(request, options.settings(args), args.model, options.gate(args), session.run)
        _add_model(session, model, scores)
        session.record["rows"] = model.info["n_train"]
        session.lines += [*([] if scores else summary.validation(model)), *summary.written(args.model)]


def update(args: Namespace) -> None:
    """Update, and print what was added."""
    with started(args, args.model, record_beside(args.model)) as session:
        request, gate = options.corpus(args, args.model), options.gate(args)
        old, model, scores = updating.update(args.model, request, gate, session.run, inner_labels=args.inner_labels)
        n_added = model.info["n_train"] - old.info["n_train"]
        session.record.update(model_id=old.stored_id, rows=n_added)
        if model is old:
            session.lines.append(summary.entry("Unchanged", f"{args.model} has learnt {request} already"))
        else:
            session.lines.append(summary.entry("Added", summary.counted(n_added, "document")))
            _add_model(session, model, scores)
            session.lines += summary.written(args.model)


def _add_model(session: Session, model: Model, scores: Evaluation | None) -> None:
    session.record.update(model_id=model.stored_id, n_train=model.info["n_train"])
    session.lines += summary.training(model)
    if scores is not None:
        session.add_scores(scores)
