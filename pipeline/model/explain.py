"""Why a model answered as it did, in the text's own words."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from pipeline.model.chain import Model, Predictions, Ranking
from pipeline.ranking.features import SCORES
from pipeline.runtime.arrow import string_array
from pipeline.runtime.jit import Csr, kernel
from pipeline.stage1_tokenise.characters import as_written
from pipeline.stage1_tokenise.personal import PLACEHOLDERS
from pipeline.stage1_tokenise.tokens import Tokens, spell
from pipeline.stage2_features.counts import Trace
from pipeline.stage2_features.terms import WORD, Occurrences, exact_terms, term_kinds
from pipeline.stage2_features.vectoriser import Features
from pipeline.tree.taxonomy import LabelPath, leaf_steps

INTERCEPT = "(intercept)"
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
        Each word's part in that lead, largest first, and the parts of the other evidence, whose names are in brackets.
        Together they add up to it.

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
    texts, tree = string_array([text]), model.taxonomy
    features = model.vectoriser.from_texts(texts)
    X = features.matrix
    ranking = model.rank(texts, X, features.n_terms)
    if ranking.leaves[0, 0] < 0:
        return []
    leaves, nodes = model.listed(ranking, X, tree.n_leaves)[0][0], leaf_steps(tree)
    n_chosen = model.link.n_chosen(ranking.probabilities)[0]
    firsts = np.unique(_trace(features).tokens.word, return_index=True)[1]
    words = _words(model, texts, features, firsts)
    steps = []
    for place, leaf in enumerate(leaves[:n_chosen]):
        parts_at = (nodes[leaves] != nodes[leaf]).argmax(axis=1)
        confidences = model.levels.confidence(model.link, leaf[None], ranking.leaves, ranking.probabilities)[0]
        for level, confidence in enumerate(confidences[: len(tree.leaf_paths[leaf])].tolist()):
            path, others = tree.paths[nodes[leaf, level]], n_chosen + np.flatnonzero(parts_at[n_chosen:] == level)
            if not len(others):
                steps.append(Step(path, confidence, None, 0.0, []))
                continue
            by_entry, intercept = model.scorer.leaf_model.lead(X, leaf, leaves[others[0]], level)
            shares = _token_shares(model, features, by_entry)[firsts].tolist()
            terms = [(word, share) for word, share in zip(words, shares, strict=True) if share]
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
    logits = model.link.logits(ranking.probabilities[0, places].astype(float), 1e-30)
    shifts = np.zeros(2) if ranking.encoder_shift is None else ranking.encoder_shift[0, places]
    lead, by_encoder = (
        float(pair[0] - pair[1]) / float(model.reranker.inverse_temperature[0]) for pair in (logits, shifts)
    )
    by_source = {}
    if intercept is None and model.reranker.reorders:
        reranked, pair = ranking.reranked[0].tolist(), ranking.leaves[0, places].tolist()
        if set(pair) <= set(reranked):
            by_source = model.reranker.lead_by_source(*(ranking.features[:, 0, reranked.index(leaf)] for leaf in pair))
        by_source.pop(SCORES, None)
        by_source[SCORES] = lead - by_encoder - by_words - sum(by_source.values())
    elif by_encoder:  # nothing else changes the order, so all the rest of the lead is the encoder's
        by_encoder = lead - by_words - (intercept or 0.0)
    return parts + [(name, share) for name, share in (by_source | {ENCODER: by_encoder}).items() if share]


def top_terms(model: Model, texts: pa.Array, predictions: Predictions, n: int = 5) -> pa.Array:
    """Return a list of the ``n`` words of each text that add most to the score of its best path."""
    features = predictions.features or model.vectoriser.from_texts(texts)
    by_entry = model.scorer.leaf_model.contributions(features.matrix, predictions.leaves[:, 0])
    best = _strongest(_token_shares(model, features, by_entry), _trace(features).tokens.offsets, n)
    offsets = np.append(0, np.cumsum(np.count_nonzero(best >= 0, axis=1)))
    return pa.ListArray.from_arrays(offsets, string_array(_words(model, texts, features, best[best >= 0])))


def discriminative_terms(model: Model, n: int = 8) -> dict[LabelPath, list[str]]:
    """Return, for every node, the words that set it most apart from the rest of the tree."""
    keys, spellings = model.vectoriser.vocabulary.keys, model.surface_forms.words
    words = np.flatnonzero(np.isin(keys, model.surface_forms.keys) & (term_kinds(keys) == WORD))
    by_node = csr_array((model.scorer.sources.centroids or model.scorer.leaf_model).distinctive_weights(words))
    by_node.sort_indices()
    forms = [spellings.get(key, "") for key in keys[words].tolist()]
    best = _strongest(by_node.data.astype(float), by_node.indptr.astype(np.int64), n)
    named = [[forms[word] for word in by_node.indices[entries[entries >= 0]]] for entries in best]
    # In reverse, so that a node takes precedence over its "stops here" child.
    return dict(reversed(list(zip(model.taxonomy.paths, named, strict=True))))


def _trace(features: Features) -> Trace:
    assert features.trace is not None
    return features.trace


def _words(model: Model, texts: pa.Array, features: Features, chosen: np.ndarray) -> list[str]:
    """Spell some tokens as the texts do. Personal data that the model has not learnt is named by its placeholder."""
    tokens = _trace(features).tokens
    words = spell(as_written(texts, model.vectoriser.tokeniser.rules), tokens.spans[chosen])
    places = np.flatnonzero(tokens.personal[tokens.word[chosen]])
    personal = tokens.word[chosen[places]]
    is_unknown = model.vectoriser.vocabulary.columns(exact_terms(tokens)[personal]) < 0
    for place, form in zip(places[is_unknown].tolist(), tokens.personal[personal[is_unknown]].tolist(), strict=True):
        words[place] = PLACEHOLDERS[form]
    return words


def _token_shares(model: Model, features: Features, by_entry: np.ndarray) -> np.ndarray:
    """Return each word's share of the values ``by_entry`` of the features, at the word's first token in its text.

    A term's part is shared evenly among its occurrences, and a bigram's between its two words.
    """
    tokens, found, columns, counts = _trace(features)
    X, counted = features.matrix, counts.matrix
    in_batch = np.empty(X.shape[1] + 1, np.int32)  # the last place takes the unknown terms
    in_batch[model.vectoriser.vocabulary.columns(counts.keys)] = np.arange(len(counts.keys))
    values, frequencies = (X.indptr, in_batch[X.indices], by_entry), (counted.indptr, counted.indices, counted.data)
    return _share_out(values, frequencies, found, columns, tokens)


@kernel
def _share_out(values: Csr, frequencies: Csr, found: Occurrences, columns: np.ndarray, tokens: Tokens) -> np.ndarray:
    words, token_offsets = tokens.word, tokens.offsets
    each = np.zeros(len(columns), np.float32)  # what one occurrence of a term adds to the text in hand
    first_tokens, shares = np.full(len(tokens.firsts), -1), np.zeros(len(words))
    i = np.uint64(0)
    for text in range(len(token_offsets) - 1):
        known = range(np.uint64(values[0][text]), np.uint64(values[0][text + 1]))
        for j in known:
            each[np.uint32(values[1][j])] = values[2][j]
        for j in range(np.uint64(frequencies[0][text]), np.uint64(frequencies[0][text + 1])):
            each[np.uint32(frequencies[1][j])] /= frequencies[2][j]
        previous = 0
        for token in range(token_offsets[text], token_offsets[text + 1]):
            if first_tokens[words[token]] < token_offsets[text]:
                first_tokens[words[token]] = token
            shared = own = np.float32(0)
            for j in range(i, np.uint64(found.ends[token, 0])):
                shared += each[np.uint32(columns[np.uint32(found.places[j])])]
            i = np.uint64(found.ends[token, 1])
            for j in range(np.uint64(found.ends[token, 0]), i):
                own += each[np.uint32(columns[np.uint32(found.places[j])])]
            shares[previous] += shared / 2
            previous = first_tokens[words[token]]
            shares[previous] += shared / 2 + own
        for j in known:
            each[np.uint32(values[1][j])] = 0
    return shares


@kernel
def _strongest(values: np.ndarray, offsets: np.ndarray, n: int) -> np.ndarray:
    """Return (n_rows, n): the places of each row's largest positive values, padded with -1. The earlier wins a tie."""
    best = np.full((len(offsets) - 1, n + 1), -1)
    for row in range(len(best)):
        for i in range(offsets[row], offsets[row + 1]):
            place = n
            while place and values[i] > (0 if best[row, place - 1] < 0 else values[best[row, place - 1]]):
                best[row, place] = best[row, place - 1]
                place -= 1
            best[row, place] = i
    return best[:, :n]
