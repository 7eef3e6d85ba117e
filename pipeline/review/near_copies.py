"""Groups of texts that are the same but for case, digits and punctuation."""

import re

import numpy as np
import pyarrow as pa
import xxhash


def signatures(texts: pa.Array) -> np.ndarray:
    """Hash each text's letters."""
    letters = (re.sub(r"[\W\d]+", "", text.casefold()) for text in texts.to_pylist())
    return np.array([xxhash.xxh3_64_intdigest(text.encode()) for text in letters], np.uint64)


def groups(signatures: np.ndarray) -> np.ndarray:
    """Number the groups."""
    return np.unique(signatures, return_inverse=True)[1]
