"""``review``: choose the rows most worth labelling, the labels most likely to be wrong, or a random sample."""

from argparse import Namespace
from dataclasses import replace

from pipeline.commands import options, summary
from pipeline.commands.session import Session, record_beside, started
from pipeline.model.store import load_model
from pipeline.reading.corrections import apply_corrections
from pipeline.reading.files import find_files
from pipeline.reading.scan import open_parts
from pipeline.reading.taxonomies.declared import declared_taxonomy
from pipeline.reading.understanding import understand
from pipeline.review.rows import Review
from pipeline.review.to_label import random_rows, rows_to_label
from pipeline.review.workbook import check_output, write_review
from pipeline.review.wrong_labels import likely_wrong_labels
from pipeline.workflows.corpora import corpus_of, options_for
from pipeline.workflows.fit import check_settings


def run(args: Namespace) -> None:
    """Write the sheet, and say what to do with it."""
    with started(args, args.output, record_beside(args.output)) as session:
        check_output(args.output)
        review = (_of_corpus if args.corpus else _of_input)(args, session)
        write_review(review, args.output)
        session.notes += review.notes
        read = "labelled row" if args.corpus else "row" if args.random else "unlabelled row"
        chosen = f"{len(review.rows):,} of {summary.counted(review.n_read, read)}"
        if review.n_passed_over:
            chosen += f"; skipped {review.n_passed_over:,} {'without' if args.corpus else 'that have'} a label"
        session.record["rows"] = len(review.rows)
        session.say("Chose", chosen)
        session.say("Wrote", args.output)
        if review.rows:
            where, command = (" in every row, from the top", "monitor") if args.random else ("", "fit")
            advice = f"fill in the column correction{where}, then give the file to {command} with --corrections"
            session.say("Next", advice)


def _of_input(args: Namespace, run: Session) -> Review:
    model, model_id = load_model(args.model)
    run.set_sample(model.provenance.sample)
    reading, files = options_for(model, options.reading(args)), args.corrections or []
    with run.clock.stage("read"):
        opened = open_parts(find_files(args.input, exclude=[args.output, args.model, *files]), reading)
        run.say_read(understand(opened))
        # The rows that have a correction count as labelled. Those that the corrections add are no part of the input.
        parts = apply_corrections(corpus_of(opened, reading), files)[0].train[: len(opened)] if files else opened
    with run.clock.stage("predict"):
        if args.random:
            return random_rows(model, model_id, parts, args.rows, args.seed or 0)
        return rows_to_label(model, parts, args.rows, run.runner)


def _of_corpus(args: Namespace, run: Session) -> Review:
    reading, settings = options.reading(args), options.settings(args)
    declared = declared_taxonomy(reading)
    check_settings(settings, declared)
    corpus = run.open(options.corpus(args, args.output), reading)
    run.set_sample(corpus.sample)
    settings = replace(settings, multi_label=settings.multi_label or corpus.multi_label)
    review = likely_wrong_labels([*corpus.train, *corpus.test], settings, run, declared, args.rows)
    corpus.check_unchanged()
    return review
