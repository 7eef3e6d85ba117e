"""Check the screening against the dcor package, on a sample of the user's own data."""

import numpy as np
from scipy.sparse import csr_array, eye_array

from pipeline.errors import ScreeningError
from pipeline.stage3_screening.correlation import column_correlations, presence_correlations
from pipeline.stage3_screening.screens import strongest
from pipeline.tree.embedding import Embedding
from pipeline.tree.taxonomy import Taxonomy, path_indicator

TOLERANCE = 1e-9
N_ROWS, N_COLUMNS = 200, 24  # dcor's time and memory grow with up to the cube of the rows
# A correlation is a square root, so a true zero comes out of either program as up to 1e-7. Below this, compare squares.
NEAR_ZERO = 1e-5


def verify_screening(
    counts: csr_array, rows: np.ndarray, leaves: np.ndarray, tree: Taxonomy, by_presence: bool, seed: int = 0
) -> float:
    """Return the greatest difference between the screening and dcor, on a sample of the given rows and their leaves.

    The columns compared are the sample's strongest, and some random ones.
    """
    import dcor

    random = np.random.default_rng(seed)
    chosen = np.sort(random.permutation(len(rows))[:N_ROWS])
    leaves = leaves[chosen]
    sample = counts[rows[chosen]].astype(np.float64)
    if by_presence:
        sample, of_leaf = sample.sign(), eye_array(tree.n_leaves, format="csr")[leaves]
        ours = presence_correlations(csr_array(sample.T @ of_leaf, dtype=np.int32), of_leaf.sum(axis=0), tree)
    else:
        ours = column_correlations(sample, leaves, tree)
    present = random.permutation(np.unique(sample.indices))
    columns = np.union1d(strongest(ours, N_COLUMNS // 2), present[: N_COLUMNS // 2])
    points = _label_points(leaves, tree)
    theirs = np.array([dcor.distance_correlation_sqr(x[:, None], points) for x in sample[:, columns].toarray().T])
    ours, theirs = ours[columns], np.sqrt(np.maximum(theirs, 0))
    differences = np.abs(np.where(np.maximum(ours, theirs) < NEAR_ZERO, ours**2 - theirs**2, ours - theirs))
    greatest = float(differences.max(initial=0))
    if not greatest <= TOLERANCE:
        raise ScreeningError(
            f"the screening differs from dcor by {greatest:.2g} in column {columns[differences.argmax()]}: "
            "please report this fault, and use --screen all meanwhile"
        )
    return greatest


def _label_points(leaves: np.ndarray, tree: Taxonomy) -> np.ndarray:
    """The rows' embedded labels, rotated into as few dimensions as there are distinct ones.

    dcor holds rows x rows x dimensions numbers at once, which in a large tree's own coordinates would be gigabytes.
    """
    distinct, position = np.unique(leaves, return_inverse=True)
    points = Embedding(tree).sum_steps(path_indicator(tree)[distinct].T.toarray())
    _, rotated = np.linalg.qr(points)
    # Two columns of zeros keep dcor on its plain definition, which it leaves for a response of one dimension.
    return np.column_stack((rotated.T[position], np.zeros((len(leaves), 2))))
