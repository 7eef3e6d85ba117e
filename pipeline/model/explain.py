"""Why a model answered as it did, in the text's own words."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from pipeline.labels.taxonomy import LabelPath, leaf_steps
from pipeline.model.chain import Model, Predictions
from pipeline.runtime.hash_table import KeyIndex
from pipeline.stage1_tokenise import Tokens
from pipeline.stage2_features.terms import WORD, occurrences, term_kinds
from pipeline.stage4_hierle.confidence import leaf_probabilities, level_confidence, level_ranges

if TYPE_CHECKING:
    import pyarrow as pa

INTERCEPT = "(intercept)"
RERANKING = "(reranking)"


@dataclass(frozen=True)
class Step:
    """One step of a text's path."""

    path: LabelPath
    confidence: float  # that the truth lies at or below it
    runner_up: LabelPath | None  # its closest sibling; the parent's own path for "stops here"; None for an only child
    difference: float  # the lead in score over the runner-up
    terms: list[tuple[str, float]]  # each word's part in that lead, largest first; they add up to it


def explain(model: Model, text: str) -> list[Step]:
    """Explain each step of the text's best path. A text with no known term has no step.

    The recipe paper compares the two siblings' own scores. The others compare whole paths: the answer, against the
    best path through the runner-up.
    """
    tokens, tree = model.vectoriser.tokeniser([text]), model.taxonomy
    features = model.vectoriser.from_tokens(tokens)
    X = features.matrix
    if not X.nnz:
        return []
    described = model.scorer.describe(X, features.n_terms, model.reranker.names, tree.n_leaves)
    (ranked,), probabilities = leaf_probabilities(*described, model.reranker)
    leaf, nodes = ranked[0], leaf_steps(tree)
    confidences = level_confidence(probabilities, level_ranges(tree)[ranked[:1]])[0]
    parts_at = (nodes[ranked] != nodes[leaf]).argmax(axis=1)
    steps = []
    for level, confidence in enumerate(confidences[: len(tree.leaf_paths[leaf])].tolist()):
        path, others = tree.paths[nodes[leaf, level]], ranked[1:][parts_at[1:] == level]
        if not len(others):
            steps.append(Step(path, confidence, None, 0.0, []))
            continue
        by_entry, intercept = model.scorer.leaf_model.lead(X, leaf, others[0], level)
        shares = _word_shares(model, tokens, X, by_entry)
        terms = [(tokens.words[word], share) for word, share in zip(shares.indices, shares.data.tolist(), strict=True)]
        if intercept is not None:
            terms.append((INTERCEPT, intercept))
        elif model.reranker.reorders:  # in the units of the scores
            odds = np.log(probabilities[0, [leaf, others[0]]].astype(float).clip(1e-37))
            terms.append(
                (RERANKING, float((odds[0] - odds[1]) / model.reranker.inverse_temperature[0] - by_entry.sum()))
            )
        terms.sort(key=lambda term: -term[1])
        difference = sum(share for _, share in terms)
        steps.append(Step(path, confidence, tree.paths[nodes[others[0], level]], difference, terms))
    return steps


def top_terms(model: Model, texts: "pa.Array", predictions: Predictions, n: int = 5) -> list[list[str]]:
    """Return the ``n`` words of each text that add most to the score of its best path."""
    tokens = model.vectoriser.tokeniser(texts.to_pylist())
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
