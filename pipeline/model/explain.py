"""Why a model answered as it did, in the text's own words."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from pipeline.model.chain import Model, Predictions, Ranking
from pipeline.runtime.arrow import string_array
from pipeline.runtime.hash_table import KeyIndex
from pipeline.stage1_tokenise import Tokens
from pipeline.stage2_features.terms import WORD, occurrences, term_kinds
from pipeline.tree.taxonomy import LabelPath, leaf_steps

if TYPE_CHECKING:
    import pyarrow as pa

INTERCEPT = "(intercept)"
RERANKING = "(reranking)"
ENCODER = "(encoder)"


@dataclass(frozen=True)
class Step:
    """One step of a text's path, and why it was taken.

    Attributes
    ----------
    path : tuple of str
        The path down to this step.
    confidence : float
        The probability that the truth lies at or below it.
    runner_up : tuple of str, or None
        Its closest sibling. It is the parent's own path for "stops here", and None for an only child.
    difference : float
        The lead in score over the runner-up.
    terms : list of (str, float)
        Each word's part in that lead, largest first. With the parts named ``(reranking)``, ``(encoder)`` and
        ``(intercept)``, they add up to it.

    Examples
    --------
    >>> from pipeline import Categoriser
    >>> model = Categoriser().fit(["ripe pears", "salted almonds"], ["Food > Fruit", "Food > Nuts"])
    >>> step = model.explain("pears")[-1]
    >>> step.path, step.runner_up, step.terms[0][0]
    (('Food', 'Fruit'), ('Food', 'Nuts'), 'pears')
    """

    path: LabelPath
    confidence: float
    runner_up: LabelPath | None
    difference: float
    terms: list[tuple[str, float]]


def explain(model: Model, text: str) -> list[Step]:
    """Explain each step of the text's best path or, with several labels, of each of its paths in turn.

    A text that has no answer has no step. The recipe paper compares the two siblings' own scores. The others compare
    whole paths: the answer, against the best path through the runner-up that is not itself an answer.
    """
    tokens, tree = model.vectoriser.tokeniser([text]), model.taxonomy
    features = model.vectoriser.from_tokens(tokens)
    X = features.matrix
    ranking = model.rank(string_array([text]), X, features.n_terms)
    if ranking.leaves[0, 0] < 0:
        return []
    leaves, n_chosen, nodes = (
        model.listed(ranking, X, tree.n_leaves)[0][0],
        model.n_chosen(ranking)[0],
        leaf_steps(tree),
    )
    steps = []
    for place, leaf in enumerate(leaves[:n_chosen]):
        parts_at = (nodes[leaves] != nodes[leaf]).argmax(axis=1)
        confidences = model.level_confidence(ranking, place)[0, : len(tree.leaf_paths[leaf])]
        for level, confidence in enumerate(confidences.tolist()):
            path, others = tree.paths[nodes[leaf, level]], n_chosen + np.flatnonzero(parts_at[n_chosen:] == level)
            if not len(others):
                steps.append(Step(path, confidence, None, 0.0, []))
                continue
            by_entry, intercept = model.scorer.leaf_model.lead(X, leaf, leaves[others[0]], level)
            shares = _word_shares(model, tokens, X, by_entry)
            terms = list(zip((tokens.words[word] for word in shares.indices), shares.data.tolist(), strict=True))
            terms += _other_parts(model, ranking, [place, others[0]], float(by_entry.sum()), intercept)
            terms.sort(key=lambda term: -term[1])
            runner_up = tree.paths[nodes[leaves[others[0]], level]]
            steps.append(Step(path, confidence, runner_up, sum(share for _, share in terms), terms))
    return steps


def _other_parts(
    model: Model, ranking: Ranking, places: list[int], by_words: float, intercept: float | None
) -> list[tuple[str, float]]:
    """Return what else separates the two leaves at these ``places`` in the ranking, in the units of the scores."""
    parts = [] if intercept is None else [(INTERCEPT, intercept)]
    if places[1] >= ranking.leaves.shape[1]:  # the runner-up was no candidate, so only the scores compared them
        return parts
    probabilities = ranking.probabilities[0, places].astype(float).clip(1e-37, 1)
    logits = np.log(probabilities if model.reranker.cut is None else probabilities / (1 + 1e-7 - probabilities))
    shifts = np.zeros(2) if ranking.encoder_shift is None else ranking.encoder_shift[0, places]
    lead, by_encoder = (
        float(pair[0] - pair[1]) / float(model.reranker.inverse_temperature[0]) for pair in (logits, shifts)
    )
    if intercept is None and model.reranker.reorders:
        parts.append((RERANKING, lead - by_encoder - by_words))
    elif by_encoder:  # nothing else changes the order, so all the rest of the lead is the encoder's
        by_encoder = lead - by_words - (intercept or 0.0)
    if by_encoder:
        parts.append((ENCODER, by_encoder))
    return parts


def top_terms(model: Model, texts: "pa.Array", predictions: Predictions, n: int = 5) -> list[list[str]]:
    """Return the ``n`` words of each text that add most to the score of its best path."""
    tokens = model.vectoriser.tokeniser(texts)
    X = model.vectoriser.from_tokens(tokens).matrix
    by_entry = model.scorer.leaf_model.contributions(X, predictions.leaves[:, 0])
    return _strongest_words(_word_shares(model, tokens, X, by_entry), tokens.words, n)


def discriminative_terms(model: Model, n: int = 8) -> dict[LabelPath, list[str]]:
    """Return, for every node, the words that set it most apart from the rest of the tree."""
    keys = model.vectoriser.vocabulary.keys
    words = np.flatnonzero(term_kinds(keys) == WORD)
    by_node = (model.scorer.sources.centroids or model.scorer.leaf_model).distinctive_weights(words)
    forms = [model.surface_forms.words.get(key, "") for key in keys[words].tolist()]
    # In reverse, so that a node takes precedence over its "stops here" child.
    return dict(reversed(list(zip(model.taxonomy.paths, _strongest_words(by_node, forms, n), strict=True))))


def _word_shares(model: Model, tokens: Tokens, X: csr_array, by_entry: np.ndarray) -> csr_array:
    """Return (n_texts, n_words): each word's share of the values ``by_entry`` of X.

    A term's part is shared evenly among its occurrences, and an occurrence's between the words at its two ends.
    """
    keys, starts, ends = occurrences(tokens, model.vectoriser.words_only, traced=True)
    columns, n_texts = model.vectoriser.vocabulary.columns(keys), len(starts) - 1
    known = columns >= 0
    texts = np.repeat(np.arange(n_texts), np.diff(starts))[known]
    entries = KeyIndex(np.repeat(np.arange(n_texts), np.diff(X.indptr)) << 32 | X.indices)
    entry = entries.find((texts << 32 | columns[known]).astype(np.uint64))
    shares = by_entry / np.bincount(entry, minlength=X.nnz) / 2
    places = texts.repeat(2), tokens.word[ends[known]].ravel()
    return csr_array((shares[entry].repeat(2), places), shape=(n_texts, len(tokens.words)))


def _strongest_words(matrix: csr_array, words: list[str], n: int) -> list[list[str]]:
    """Name the ``n`` largest positive entries of each row. Spelling breaks ties, so the batch cannot."""
    named = []
    for start, end in zip(matrix.indptr[:-1].tolist(), matrix.indptr[1:].tolist(), strict=True):
        values, columns = matrix.data[start:end], matrix.indices[start:end]
        chosen = (values > 0) & (values >= (np.partition(values, -n)[-n] if end - start > n else 0))
        pairs = zip((-values[chosen]).tolist(), (words[column] for column in columns[chosen].tolist()), strict=True)
        named.append([word for _, word in sorted(pairs)[:n]])
    return named
