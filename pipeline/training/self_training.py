"""One round of self-training: in a cold start, the encoder also learns from the unlabelled texts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from pipeline.model.chain import Model
from pipeline.runtime.documents import Documents, Part
from pipeline.runtime.hash_table import scrambled
from pipeline.stage2_features.counted import CountedCorpus
from pipeline.training.recipes.base import Hyperparameters
from pipeline.training.run import Run
from pipeline.training.train import Fitted, fit_input
from pipeline.validation.minhash import text_keys

MIN_TEXTS = 30  # fewer did no good on rows of the training splits
MAX_TEXTS = 5000
MAX_TEXT_LENGTH = 2000  # characters; an encoder reads no more than about this


def self_trained(fitted: Fitted, parts: Sequence[Part], run: Run) -> Fitted:
    """Return a cold start whose encoder has learnt from the texts of ``parts``. Any other fit is returned as it is."""
    if fitted.model.blend is None or fitted.model.info["n_train"]:
        return fitted
    with run.clock.stage("fit"):
        texts = _sample(parts, run)
        if len(texts) < MIN_TEXTS:
            return fitted
        return replace(fitted, model=_with_guesses(fitted.model, fitted.counted, texts, run))


def _with_guesses(model: Model, names: CountedCorpus, texts: list[str], run: Run) -> Model:
    """Guess a leaf for each text, and teach the encoder where the texts of each leaf lie."""
    from pipeline.encoder.leaf_vectors import learn_with_guesses
    from pipeline.encoder.sampling import encode_rows, encode_sample

    assert model.blend is not None and names.texts is not None
    encoder, workers = model.blend.encoder, run.runner.workers
    labels = fit_input(names, run, Hyperparameters()).labelling.leaves_of(names.classes)
    named, name_vectors = encode_sample(encoder, names.texts, labels, workers, run.clock)
    text_vectors = encode_rows(encoder, texts, np.arange(len(texts)), workers, run.clock)
    predictions = model.predict(pa.array(texts, pa.string()), top_k=1)  # the encoder remembers their vectors
    answered = np.flatnonzero(predictions.leaves[:, 0] >= 0)
    entries = predictions.confidences[answered, 0], (answered, predictions.leaves[answered, 0])
    guesses = csr_array(entries, shape=(len(texts), model.taxonomy.n_leaves))
    whitening, vectors = learn_with_guesses(name_vectors, labels[named], text_vectors, guesses)
    notes = {**model.info["encoder"], "n_unlabelled": len(answered)}
    blend = replace(model.blend, whitening=whitening, vectors=vectors)
    return replace(model, blend=blend, info={**model.info, "encoder": notes})


def _sample(parts: Sequence[Part], run: Run) -> list[str]:
    """Return distinct texts from the whole input. Their hashes choose them, so the order of the rows has no effect."""
    sample: dict[int, str] = {}
    for texts in run.runner.map(partial(_sample_of_batch, run.settings.seed), parts):
        sample = dict(sorted((sample | texts).items())[:MAX_TEXTS])
    return list(sample.values())


def _sample_of_batch(seed: int, batch: Documents) -> dict[int, str]:
    hashes, rows = np.unique(scrambled(text_keys(batch.texts), seed), return_index=True)
    chosen = zip(hashes[:MAX_TEXTS].tolist(), rows[:MAX_TEXTS].tolist(), strict=True)
    return {key: batch.texts[row].as_py()[:MAX_TEXT_LENGTH] for key, row in chosen}
