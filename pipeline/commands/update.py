"""``update``: teach a saved model new rows, without the documents that it learnt before."""

from argparse import Namespace
from dataclasses import replace
from functools import partial

import numpy as np

from pipeline.commands import summary
from pipeline.commands.job import record_beside, started
from pipeline.commands.learning import digests, forgotten_option, learn_checked, publish
from pipeline.errors import InputError
from pipeline.evaluation.scoring import naming
from pipeline.model.store import check_model_target, load_model
from pipeline.reading import declared_paths
from pipeline.runtime.batch import Batch
from pipeline.training.holdout import select
from pipeline.training.train import update


def run(args: Namespace) -> None:
    """A file that the model has learnt is passed over, so a retry changes nothing."""
    with started(args, args.model, record_beside(args.model)) as job:
        old, identity = load_model(args.model)
        if old.settings.recipe != "fast":
            raise InputError(
                f"{args.model} has the recipe {old.settings.recipe}, and only fast can be updated: refit it on all the "
                "rows with `hierle fit`"
            )
        corpus = job.open_corpus(args, old.provenance)
        check_model_target(args.model, corpus.sample)
        job.rests_on_sample(bool(old.provenance.get("sample")))
        job.record.update(model_id=identity, rows=0)
        known, found = set(old.provenance.get("digests", ())), digests(corpus.train_files)
        is_new = {file.source: digest not in known for file, digest in zip(corpus.train_files, found, strict=True)}
        if not any(is_new.values()):
            job.lines.append(summary.entry("Unchanged", f"{args.model} has learnt {args.corpus} already"))
            return
        corpus = replace(corpus, train=select(corpus.train, partial(_from_new_file, is_new)))
        learn = partial(update, old, runner=job.runner, clock=job.clock, declared=declared_paths(corpus.options))
        model, measured = learn_checked(args, corpus, job, learn)
        new_paths = sorted(set(model.taxonomy.leaf_paths).difference(old.taxonomy.leaf_paths))
        if mistake := forgotten_option(args, old, new_paths):
            raise InputError(mistake)
        origin = {**old.provenance, "digests": sorted(known.union(found))}
        publish(replace(model, provenance=origin), measured, args.model, job)
        job.record["rows"] = n_new = model.info["n_train"] - old.info["n_train"]
        job.notes += naming("New", new_paths)
        job.lines[:0] = [summary.entry("Added", summary.counted(n_new, "document")), *summary.sizes(model)]
        job.lines += summary.written(args.model)


def _from_new_file(is_new: dict[str, bool], batch: Batch) -> np.ndarray:
    """A batch is named after its file; in a tree of text files, each row's id is its file's name."""
    if batch.source in is_new:
        return np.full(len(batch), is_new[batch.source])
    return np.array([is_new[name] for name in batch.ids.to_pylist()])
