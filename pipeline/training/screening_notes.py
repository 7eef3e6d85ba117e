"""What a model records of its screening: the strongest terms, some that were dropped, and the check against dcor."""

import logging
from typing import Any

import numpy as np

from pipeline.stage1_tokenise import Tokeniser
from pipeline.stage2_features.terms import BIGRAM, occurrences, term_kinds
from pipeline.stage3_screening import verify_screening
from pipeline.training.counting import Counted
from pipeline.training.recipes import RECIPES
from pipeline.training.recipes.base import FitInput, Screened

logger = logging.getLogger(__name__)

N_SHOWN = 12


def screening_notes(given: FitInput, screened: Screened, counted: Counted, tokeniser: Tokeniser) -> dict[str, Any]:
    """A model holds n-grams only as hashes, so the terms shown are words, and the bigrams of the first texts."""
    if screened.correlations is None:
        if given.settings.verify_screening:
            logger.warning("--screen all screens nothing, so there is nothing to verify")
        return {"strongest": [], "dropped": [], "verified": None}
    corpus = counted.corpus
    bigram_keys, bigrams = _bigrams(counted.examples, tokeniser)
    keys, spellings = np.concatenate((corpus.word_keys, bigram_keys)), corpus.words + bigrams
    _, terms, places = np.intersect1d(screened.keys, keys, assume_unique=True, return_indices=True)
    is_kept = np.isin(terms, screened.kept)
    strongest = places[is_kept][np.argsort(-screened.correlations[terms[is_kept]], kind="stable")]
    dropped = places[~is_kept][np.argsort(screened.correlations[terms[~is_kept]], kind="stable")]
    return {
        "strongest": [spellings[place] for place in strongest[:N_SHOWN]],
        "dropped": [spellings[place] for place in dropped[:N_SHOWN]],
        "verified": _verify(given) if given.settings.verify_screening else None,
    }


def _bigrams(texts: list[str], tokeniser: Tokeniser) -> tuple[np.ndarray, list[str]]:
    tokens = tokeniser(texts)
    keys, _, ends = occurrences(tokens, words_only=False, traced=True)
    is_bigram = term_kinds(keys) == BIGRAM
    keys, firsts = np.unique(keys[is_bigram], return_index=True)
    pairs = tokens.word[ends[is_bigram][firsts]].tolist()
    return keys, [f"{tokens.words[first]} {tokens.words[second]}" for first, second in pairs]


def _verify(given: FitInput) -> float:
    """Each label of a row is one observation, as in the screening itself."""
    logger.info("checking the screening against dcor, whose first import compiles for about half a minute")
    counted, labelling = given.counted, given.labelling
    observations = labelling.members[counted.classes].tocoo()
    correlate = RECIPES[given.settings.recipe].correlate
    difference = verify_screening(
        counted.counts.matrix, observations.row, observations.col, labelling.labels, correlate, given.settings.seed
    )
    logger.info("the screening agrees with dcor to %.1g on a sample", difference)
    return difference
