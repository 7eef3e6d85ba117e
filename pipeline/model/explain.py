"""Why a model answered as it did, in the text's own words."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import csr_array

from pipeline.labels.taxonomy import LabelPath, leaf_steps, path_indicator
from pipeline.model.chain import Model, Predictions
from pipeline.runtime.hash_table import KeyIndex
from pipeline.stage1_tokenise import Tokens
from pipeline.stage2_features.counts import count_terms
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
    tokens, tree, scorer = model.tokeniser([text]), model.taxonomy, model.scorer
    counts = count_terms(tokens, model.settings.words_only)
    X = model.vocabulary.features(counts)
    if not X.nnz:
        return []
    listed = scorer.shortlist(X, np.diff(counts.matrix.indptr), tree, model.ranker.n_clues, tree.n_leaves)
    (ranked,), probabilities = leaf_probabilities(listed, model.ranker)
    leaf, nodes, scores = ranked[0], leaf_steps(tree), scorer.deciding.scores(X)[0]
    confidences = level_confidence(probabilities, level_ranges(tree)[ranked[:1]])[0]
    parts_at = (nodes[ranked] != nodes[leaf]).argmax(axis=1)
    steps = []
    for level, confidence in enumerate(confidences[: len(tree.leaf_paths[leaf])].tolist()):
        path, rivals = tree.paths[nodes[leaf, level]], ranked[1:][parts_at[1:] == level]
        if not len(rivals):
            steps.append(Step(path, confidence, None, 0.0, []))
            continue
        pair = np.array([leaf, rivals[0]], np.int32)
        ours, theirs = pair if scorer.intercept is None else nodes[pair, level]
        difference = float(scores[ours] - scores[theirs])
        shares = _word_shares(model, tokens, X, np.array([ours]), np.array([theirs]))
        terms = [(tokens.words[word], share) for word, share in zip(shares.indices, shares.data.tolist(), strict=True)]
        if scorer.intercept is not None:
            terms.append((INTERCEPT, float(scorer.intercept[ours] - scorer.intercept[theirs])))
            difference += terms[-1][1]
        elif model.ranker.reorders:  # in the units of the scores
            odds = np.log(probabilities[0, pair].astype(float).clip(1e-37))
            terms.append((RERANKING, float((odds[0] - odds[1]) / model.ranker.sharpness[0]) - difference))
            difference += terms[-1][1]
        terms.sort(key=lambda term: -term[1])
        steps.append(Step(path, confidence, tree.paths[nodes[rivals[0], level]], difference, terms))
    return steps


def top_terms(model: Model, texts: "pa.Array", answers: Predictions, n: int = 5) -> list[list[str]]:
    """Return the ``n`` words of each text that add most to the score of its best path."""
    tokens, best = model.tokeniser(texts.to_pylist()), answers.leaves[:, 0]
    X = model.vocabulary.features(count_terms(tokens, model.settings.words_only))
    nodes = best[:, None] if model.scorer.intercept is None else leaf_steps(model.taxonomy)[best]
    first, *others = (_word_shares(model, tokens, X, step, np.full_like(step, -1)) for step in nodes.T.copy())
    return _strongest_words(sum(others, first), tokens.words, n)


def discriminative_terms(model: Model, n: int = 8) -> dict[LabelPath, list[str]]:
    """Return, for every node, the words whose closed-form weights most exceed those of the leaves outside it."""
    tree, weights, keys = model.taxonomy, model.scorer.closed_form, model.vocabulary.keys
    words = np.flatnonzero(term_kinds(keys) == WORD)
    by_node = weights.to_csr(words).T.tocsr()
    if model.scorer.intercept is None:
        below = path_indicator(tree).T.tocsr()
        totals, n_below, by_node = by_node.sum(axis=0), below.sum(axis=1), below @ by_node
        inside = np.repeat(n_below, np.diff(by_node.indptr))
        outside = (totals[by_node.indices] - by_node.data) / (tree.n_leaves - inside).clip(1)
        by_node.data = by_node.data / inside - outside
    spellings = [model.spellings.words.get(key, "") for key in keys[words].tolist()]
    return dict(reversed(list(zip(tree.paths, _strongest_words(by_node, spellings, n), strict=True))))


def _word_shares(model: Model, tokens: Tokens, X: csr_array, nodes: np.ndarray, others: np.ndarray) -> csr_array:
    """Return (n_texts, n_words): each word's part in the score of ``nodes`` less that of ``others``.

    A term's part is shared evenly among its occurrences, and an occurrence's between the words at its two ends.
    """
    keys, starts, ends = occurrences(tokens, model.settings.words_only, traced=True)
    columns, n_texts = model.vocabulary.columns(keys), len(starts) - 1
    known = columns >= 0
    texts = np.repeat(np.arange(n_texts), np.diff(starts))[known]
    entries = KeyIndex(np.repeat(np.arange(n_texts), np.diff(X.indptr)) << 32 | X.indices)
    entry = entries.find((texts << 32 | columns[known]).astype(np.uint64))
    shares = model.scorer.deciding.differences(X, nodes, others) / np.bincount(entry, minlength=X.nnz) / 2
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
