from collections import Counter
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

from pipeline.evaluation import report
from pipeline.evaluation.metrics import scores
from pipeline.labels.taxonomy import Taxonomy
from pipeline.runtime.batch import PATH_TYPE
from pipeline.settings import Settings


def _table(rows, texts=None):
    truths, answers, confidences, levels = zip(*rows, strict=True)
    numbers = range(1, len(rows) + 1)
    return pa.table(
        {
            "id": [f"r{number}" for number in numbers],
            "source": ["test.csv"] * len(rows),
            "row": list(numbers),
            "text": texts or [f"text {number}" for number in numbers],
            "true_path": pa.array(truths, PATH_TYPE),
            "path": pa.array(answers, PATH_TYPE),
            "confidence": pa.array(confidences, pa.float32()),
            "level_confidence": pa.array(levels, pa.list_(pa.float32())),
        }
    )


@pytest.fixture(scope="session")
def table():
    """Make a table of scored rows from (true path, answer, confidence, confidence by level)."""
    return _table


@pytest.fixture(scope="session")
def random_rows():
    """Make a ragged tree with labels at inner nodes, and rows whose truth is drawn from the stated confidences."""

    def make(seed, n_rows=600):
        rng = np.random.default_rng(seed)
        paths = sorted({tuple(rng.choice(list("abc"), rng.integers(1, 4)).tolist()) for _ in range(25)})
        rows = []
        for _ in range(n_rows):
            chances = rng.dirichlet(np.full(len(paths), 0.02))
            truth, answer = paths[rng.choice(len(paths), p=chances)], paths[chances.argmax()]
            below = [[path[: end + 1] == answer[: end + 1] for path in paths] for end in range(len(answer))]
            # Rounded, so that many confidences fall exactly on a threshold.
            levels = [round(chances[mask].sum(), 2) for mask in below]
            answered = rng.random() > 0.03
            rows.append((truth, answer, round(chances.max(), 2), levels) if answered else (truth, (), None, []))
        return paths, rows

    return make


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Write the report of some rows, for a model known only by its categories' sizes and terms."""

    def run(sizes, rows, *, terms=None, texts=None, empty=(), title="Shop", notes=(), sample=False):
        tree = Taxonomy(sizes)
        model = SimpleNamespace(
            taxonomy=tree,
            leaf_sizes=np.array([sizes[path] for path in tree.leaf_paths]),
            empty_paths=empty,
            settings=Settings(),
            info={"language": "zh"},
        )
        metrics = scores(Counter(row[:2] for row in rows), sizes)
        metrics["closed_form"] = {**metrics, "accuracy": 0.123}
        folder, scored = tmp_path_factory.mktemp("report"), _table(rows, texts)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(report, "discriminative_terms", lambda _: terms or {})
            report.write_report(
                folder, title=title, model=model, scored=scored, metrics=metrics, notes=list(notes), sample=sample
            )
        return folder

    return run
