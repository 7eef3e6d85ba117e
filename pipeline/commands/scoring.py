"""The commands that score saved models: ``evaluate`` and ``compare``."""

from argparse import Namespace
from dataclasses import replace

from pipeline.commands import options, summary
from pipeline.commands.session import RECORD, Session, started
from pipeline.commands.summary import counted
from pipeline.evaluation.comparison import Comparison
from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.files import COMPARISON, SCORES, check_targets, write_comparison, write_scores
from pipeline.evaluation.notes import training_notes
from pipeline.evaluation.thresholds import TARGET_PRECISION
from pipeline.model.chain import Model
from pipeline.model.store import load_model
from pipeline.workflows.corpora import check_labels_read_alike, check_spelt_alike, options_for
from pipeline.workflows.scoring import as_read_by, compare_models, score, to_score, unseen

_N_CATEGORIES = 5  # that gained most, and that lost most


def evaluate(args: Namespace) -> None:
    """Score a model on the test split, or else on every labelled row. Write the metrics and the report."""
    out = options.out_folder(args)
    with started(args, out, out / RECORD) as session:
        model, identity = load_model(args.model)
        corpus = session.open(options.corpus(args), options_for(model, options.reading(args)))
        session.set_sample(corpus.sample or model.provenance.sample)
        check_targets(out, SCORES, session.sample)
        parts = unseen(model, *to_score(corpus), session)
        scores = score(_scored_with(model, args.inner_labels), parts, session, report=not args.no_report)
        corpus.check_unchanged()
        check_labels_read_alike(model, corpus.options, scores.unseen_labels)
        check_spelt_alike(model, scores.unseen_labels, n_allowed=len(scores.labels) // 2)
        session.notes += training_notes(model)
        session.record.update(model_id=identity, rows=scores.n_rows)
        session.lines += summary.training(scores.model)
        add_scores(session, scores, "test" if corpus.test_labelled else "labelled")
        session.say("Wrote", *write_scores(out, scores, corpus.name, identity, session))


def compare(args: Namespace) -> None:
    """Compare an old model and a new one, by the new one's taxonomy. Files are written only with ``--out``."""
    out = options.out_folder(args) if args.output else None
    with started(args, out, out and out / RECORD) as session:
        (old, old_id), (new, new_id) = map(load_model, args.models)
        request, reading = options.corpus(args), options_for(new, options.reading(args))
        corpus = session.open(request, replace(reading, multi_label=reading.multi_label or old.settings.multi_label))
        session.set_sample(corpus.sample or old.provenance.sample or new.provenance.sample)
        if out:
            check_targets(out, COMPARISON, session.sample)
        old_corpus = corpus if args.text_column else as_read_by(old, corpus, request, session)
        old, new = (_scored_with(model, args.inner_labels) for model in (old, new))
        found = compare_models(old, old_corpus, new, corpus, session, with_texts=out is not None)
        corpus.check_unchanged()
        session.record.update(old_model_id=old_id, model_id=new_id, rows=found.n_rows)
        session.say("Scored", f"on {counted(found.n_rows, 'test row' if corpus.test_labelled else 'labelled row')}")
        session.say("Old", f"{found.old['accuracy']:.1%} right: {args.models[0]}, {old_id}")
        session.say("New", f"{found.new['accuracy']:.1%} right: {args.models[1]}, {new_id}")
        session.say("Verdict", found.sentence)
        _add_changes(session, found, listed=out is not None)
        if out:
            session.say("Wrote", *write_comparison(out, found, old_id, new_id, session.sample))


def _scored_with(model: Model, inner_labels: str | None) -> Model:
    """Choose what a scored label at an inner node means. By default, it means what it did in training."""
    if inner_labels is None or inner_labels == "auto":
        return model
    return replace(model, settings=replace(model.settings, inner_labels=inner_labels))


def _add_changes(session: Session, found: Comparison, listed: bool) -> None:
    changed = f"{counted(found.n_changed, 'answer')}: {found.n_gained:,} became right, {found.n_lost:,} became wrong"
    session.say("Changed", changed + ("" if listed else "; --out DIR lists them") if found.n_changed else "no answer")
    categories = found.changed_categories().to_pylist()
    gains = sorted((row for row in categories if row["change"] > 0), key=lambda row: -row["change"])
    line = "{label}: from {n_old_right:,} to {n_new_right:,} right, of {n_rows:,}"
    for heading, rows in ("Gained", gains), ("Lost", [row for row in categories if row["change"] < 0]):
        session.say(heading, *map(line.format_map, rows[:_N_CATEGORIES]))


def add_scores(session: Session, scores: Evaluation, split: str) -> None:
    """Report the rows scored, the accuracy against a baseline and by level, and the advised threshold."""
    session.record["accuracy"] = scores.metrics["accuracy"]
    bounds = f"from {scores.accuracy.low:.0%} to {scores.accuracy.high:.0%}"
    caution = f": too few rows to estimate well, as the accuracy may be {bounds}" if scores.too_few else ""
    session.say("Scored", f"on {counted(scores.n_rows, f'{split} row')}{caution}")
    session.say("Accuracy", *(f"{name:<14}{share:>8.1%}   {remark}" for name, share, remark in _accuracies(scores)))
    if not scores.too_few and not (split == "held-out" and scores.model.is_cold):
        session.say("Advice", _advice(scores))


def _accuracies(scores: Evaluation) -> list[tuple[str, float, str]]:
    metrics, whole = scores.metrics, "exact set" if scores.multi_label else "whole path"
    table = [(whole, metrics["accuracy"], f"baseline {scores.baseline:.1%}, by {scores.baseline_name}")]
    if scores.multi_label:
        table += [("micro F1", metrics["micro_f1"], ""), ("macro F1", metrics["macro_f1"], "")]
    if ndcg := metrics.get("ndcg_at"):
        table.append(("nDCG@5", ndcg[2], f"{ndcg[0]:.1%} at 1, {ndcg[1]:.1%} at 3"))
    for level, (n_right, n_rows) in enumerate(scores.levels, 1):
        # A deep level is a share of fewer rows, so it can read lower than the whole path.
        base = f"counts only the {counted(n_rows, 'row')} labelled that deep" if n_rows < scores.n_rows else ""
        table.append((f"level {level}", n_right / n_rows, base))
    return [*table, ("hierarchical F", metrics["h_f"], "")]


def _advice(scores: Evaluation) -> str:
    target = f"{TARGET_PRECISION:.0%} precision"
    if scores.cut is None:
        return f"no --min-confidence reaches {target} on these rows"
    if scores.cut.threshold == 0:
        return f"{target} is reached without --min-confidence"
    left = f"{scores.checked_per_1000:,} in 1,000 rows"
    return f"--min-confidence {scores.cut.threshold:g} gives {target}, and leaves {left} for a person to check"
