"""One round of self-training: in a cold start, the encoder also learns from the unlabelled texts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from pipeline.model.chain import Model
from pipeline.runtime.batch import Batch, Part
from pipeline.stage2_features.near_copies import NearCopies
from pipeline.training.recipes.base import FitInput
from pipeline.training.run import Run

MIN_TEXTS = 30  # fewer did no good on rows of the training splits
MAX_TEXTS = 5000
MAX_TEXT_LENGTH = 2000  # characters; an encoder reads no more than about this


def sample_texts(parts: Sequence[Part], run: Run) -> list[str]:
    """Return distinct texts from the whole input. Their hashes choose them, so the order of the rows has no effect."""
    sample: dict[int, str] = {}
    for texts in run.runner.map(partial(_sample_of_batch, run.settings.seed), parts):
        sample = dict(sorted((sample | texts).items())[:MAX_TEXTS])
    return list(sample.values())


def self_trained(model: Model, given: FitInput, texts: list[str]) -> Model:
    """Guess a leaf for each text, and teach the encoder where the texts of each leaf lie."""
    if model.blend is None or len(texts) < MIN_TEXTS:
        return model
    from pipeline.encoder.leaf_vectors import learn_with_guesses
    from pipeline.encoder.sampling import encode_rows, encode_sample

    assert given.counted.texts is not None
    encoder, labels = model.blend.encoder, given.labelling.leaves_of(given.counted.classes)
    named, name_vectors = encode_sample(encoder, given.counted.texts, labels, given.workers, given.clock)
    text_vectors = encode_rows(encoder, texts, np.arange(len(texts)), given.workers, given.clock)
    predictions = model.predict(pa.array(texts, pa.string()), top_k=1)  # the encoder remembers their vectors
    answered = np.flatnonzero(predictions.leaves[:, 0] >= 0)
    entries = predictions.confidences[answered, 0], (answered, predictions.leaves[answered, 0])
    guesses = csr_array(entries, shape=(len(texts), model.taxonomy.n_leaves))
    whitening, vectors = learn_with_guesses(name_vectors, labels[named], text_vectors, guesses)
    notes = {**model.info["encoder"], "n_unlabelled": len(answered)}
    blend = replace(model.blend, whitening=whitening, vectors=vectors)
    return replace(model, blend=blend, info={**model.info, "encoder": notes})


def _sample_of_batch(seed: int, batch: Batch) -> dict[int, str]:
    hashes, rows = np.unique(NearCopies().hashes(batch.texts, seed), return_index=True)
    chosen = zip(hashes[:MAX_TEXTS].tolist(), rows[:MAX_TEXTS].tolist(), strict=True)
    return {key: batch.texts[row].as_py()[:MAX_TEXT_LENGTH] for key, row in chosen}
