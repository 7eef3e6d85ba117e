"""A fit before calibration: it gathers each text's candidates from several sources, and describes them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from pipeline.ranking.features import FeatureSources, Shortlist, Shortlisted
from pipeline.ranking.link import Link
from pipeline.ranking.names import Names
from pipeline.ranking.neighbours import Neighbours
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage4_hierle.leaf_models import Candidates, LeafModel, WholePathModel
from pipeline.stage4_hierle.recipes import Fit

N_SURE = 12  # of a wide shortlist's places go to the leaf model's best, before the sources take turns
N_PROPOSED = 12  # by each further source


@dataclass(frozen=True)
class Scorer:
    """A leaf model, and what the reranker may consult about its candidates."""

    leaf_model: LeafModel
    sources: FeatureSources

    @classmethod
    def of(cls, given: TrainingSet, fit: Fit, link: Link) -> "Scorer":
        """Keep what the recipe's fit can tell of the leaves."""
        terms, counted = fit.terms, given.counted
        if terms is None:
            return cls(fit.leaf_model, FeatureSources())
        # Where the leaves are of like sizes, a fold's own sizes would give away which leaves have rows held out.
        sizes = terms.label_sizes[given.is_whole] if given.has_long_tail else given.by_leaf(counted.sizes)
        profiles = np.log1p(np.column_stack((sizes, terms.label_lengths[given.is_whole])), dtype=np.float32)
        profiles -= np.log1p([sizes.mean(), 0], dtype=np.float32)
        sources = FeatureSources(profiles, cooccurrence=_cooccurrence(given) if link.is_independent else None)
        if fit.features is not None:
            rows = given.rows
            entries, to_tf_idf = given.labels_of(rows).tocoo(), terms.idf / fit.vocabulary.weights
            nearest = Neighbours.of(fit.features, rows[entries.row], entries.col, to_tf_idf, len(rows) / counted.n_rows)
            names = Names.of(given.names, fit.vocabulary, terms.idf, given.tree.n_leaves) if given.names else None
            sources = replace(sources, centroids=fit.centroids, neighbours=nearest, names=names)
        return cls(fit.leaf_model, sources)

    def describe(
        self,
        X: csr_array,
        n_terms: np.ndarray,
        features: Sequence[str],
        shortlist: Shortlist,
        link: Link,
        allowed: np.ndarray | None = None,
    ) -> tuple[Candidates, np.ndarray]:
        """Return each row's candidates, among the ``allowed`` leaves, and the features of those to be reranked."""
        found, voted = self.leaf_model.candidates(X, shortlist.n_candidates, allowed), None
        n_leaves, n = self.leaf_model.tree.n_leaves, shortlist.n_reranked
        if shortlist.is_wide and self.sources.neighbours is not None:
            voted = self.sources.neighbours.votes(X, n_leaves)
            found = self._widened(X, found, voted, allowed)
        skips = n < shortlist.n_candidates
        rows = Shortlisted(X, n_terms, found.leaves[:, :n], found.scores[:, :n], self.sources, skips, voted)
        has_others = (n_leaves if allowed is None else len(allowed)) > n
        return found, rows.values(features, with_none=has_others and not link.is_independent)

    def nearest_centroids(self, X: csr_array) -> np.ndarray:
        """Return the leaf of each row's nearest centroid; without centroids, the leaf model's own best."""
        return (self.sources.centroids or self.leaf_model).candidates(X, 1).leaves[:, 0]

    def _widened(self, X: csr_array, found: Candidates, voted: Candidates, allowed: np.ndarray | None) -> Candidates:
        """Let the other sources' best take the places of the leaf model's worst."""
        tree, (n, k) = self.leaf_model.tree, found.leaves.shape
        lists = [voted]
        if self.sources.centroids is not None:
            lists.append(self.sources.centroids.candidates(X, N_PROPOSED, allowed))
        if self.sources.names is not None:
            presence = csr_array((np.ones_like(X.data), X.indices, X.indptr), X.shape)
            lists.append(WholePathModel(self.sources.names.index, tree).candidates(presence, N_PROPOSED, allowed))
        proposed = np.full((n, N_PROPOSED, len(lists)), -1, np.int32)
        for source, (leaves, scores) in enumerate(lists):
            proposed[:, : leaves.shape[1], source] = np.where(scores > 0, leaves, -1)[:, :N_PROPOSED]
        if allowed is not None:
            proposed[~np.isin(proposed, allowed)] = -1
        queue = np.hstack((found.leaves[:, :N_SURE], proposed.reshape(n, -1), found.leaves[:, N_SURE:]))
        leaves = _first_distinct(queue, k)
        scores = self.leaf_model.weights.scores_at(X, leaves)
        order = np.argsort(-scores, axis=1, kind="stable")
        return Candidates(np.take_along_axis(leaves, order, axis=1), np.take_along_axis(scores, order, axis=1))


def _first_distinct(queue: np.ndarray, k: int) -> np.ndarray:
    """Return the first ``k`` distinct leaves of each row, which has so many."""
    order = np.argsort(queue, axis=1, kind="stable")
    is_repeat = np.empty(queue.shape, bool)
    np.put_along_axis(is_repeat, order, np.diff(np.take_along_axis(queue, order, axis=1), prepend=-1) == 0, axis=1)
    return np.take_along_axis(queue, np.argsort(is_repeat, axis=1, kind="stable")[:, :k], axis=1)


def _cooccurrence(given: TrainingSet) -> csr_array:
    """Return (n_leaves, n_leaves): the share of one leaf's rows that have the other too."""
    sizes = given.counted.sizes.astype(float)
    if given.held is not None:
        sizes -= np.bincount(given.counted.classes[given.held], minlength=len(sizes))
    members = given.whole_members
    together = (members.T @ diags_array(sizes) @ members).tocsr()
    totals = together.diagonal()
    shares = csr_array(diags_array(1 / totals.clip(1)) @ (together - diags_array(totals)), dtype=np.float32)
    return shares.sorted_indices()
