"""Generated corpora whose right answers are known, and a way to train on them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from pipeline.runtime.documents import LABEL_SET_TYPE, Documents
from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from pipeline.settings import Settings
from pipeline.stage2_features.training_set import TrainingSet
from pipeline.stage4_hierle.recipes import Accurate
from pipeline.stages import five_stages
from pipeline.training.counting import count, tokenise
from pipeline.training.trained import resumed
from tests.shop import WORDS


@dataclass(frozen=True)
class OneBatch:
    batch: Documents

    def batches(self):
        yield self.batch


def part_of(texts, labels):
    """A label is a tuple of names, a list of such tuples, or None."""
    sets = [label if label is None or isinstance(label[0], tuple) else [label] for label in labels]
    ids = pa.array(map(str, range(len(texts))), pa.string())
    texts = pa.array(texts, pa.string())
    return OneBatch(Documents("x", np.arange(len(ids)) + 1, ids, texts, pa.array(sets, LABEL_SET_TYPE)))


def trained(texts, labels, workers=2, declared=None, **settings):
    parts = [part_of(texts, labels)]
    return five_stages(parts, Settings(**settings), Run(Runner(workers)), declared=declared).model


def training_set(texts, labels, **settings):
    recipe = Accurate(Settings(**settings))
    return TrainingSet.of(count(tokenise([part_of(texts, labels)], recipe), recipe, Run(Runner(1))).corpus, False, None)


def pairs_corpus(n, seed):
    """The label follows from a pair of far-apart words, either of which says nothing alone."""
    random = np.random.default_rng(seed)
    labels = np.random.default_rng(0).integers(0, 14, (20, 20))
    first, second = random.integers(0, 20, (2, n))
    texts = [f"a{a} x{random.integers(9)} y{random.integers(9)} b{b}" for a, b in zip(first, second, strict=True)]
    return texts, [(f"top{label % 3}", f"leaf{label}") for label in labels[first, second]]


def wordy_corpus(n, n_leaves, seed=0):
    """Each text has a word of its leaf's own, one of its branch's own, and some that say nothing."""
    random = np.random.default_rng(seed)
    spelt = ["".join(letters) for letters in np.random.default_rng(0).choice(list("bcdfghjkmnpqrtvw"), (3000, 5))]
    texts, paths = [], []
    for leaf in random.permutation(n) % n_leaves:
        words = [
            f"own{spelt[leaf * 12 + random.integers(12)]}",
            f"own{spelt[1000 + leaf % 5 * 30 + random.integers(30)]}",
        ]
        texts.append(" ".join(words + [f"any{spelt[2000 + number]}" for number in random.integers(40, size=5)]))
        paths.append((f"branch {spelt[2100 + leaf % 5]}", spelt[2200 + leaf]))
    return texts, paths


def several_labels(n, seed=0):
    """Texts about one, two or three of the shop's categories."""
    random, paths = np.random.default_rng(seed), list(WORDS)
    label_sets = [[paths[i] for i in random.permutation(6)[:size]] for size in random.integers(1, 4, n)]
    words = [[word for path in labels for word in random.choice(WORDS[path].split(), 2)] for labels in label_sets]
    return [" ".join(random.permutation(each)) for each in words], label_sets


def update(model, parts, declared=None):
    declared = declared or model.declared
    return five_stages(parts, model.settings, Run(Runner(1)), declared, resumed(model, declared)).model
