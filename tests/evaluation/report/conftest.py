import pytest

from pipeline.evaluation.evaluator import Evaluation
from pipeline.evaluation.files import write_scores
from pipeline.evaluation.report import page
from pipeline.runtime.parallel import Runner
from pipeline.runtime.run import Run
from tests.evaluation.rows import scored_rows, stub_model


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Write the report of some rows, for a model known only by its categories' sizes and terms."""

    def run(sizes, rows, *, terms=None, title="Shop", notes=(), sample=False, texts=None, **model):
        folder = tmp_path_factory.mktemp("report")
        scored = scored_rows(rows, texts) if isinstance(rows, list) else rows
        evaluation = Evaluation(stub_model(sizes, **model), scored)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(page, "discriminative_terms", lambda _: terms or {})
            write_scores(folder, evaluation, title, "c0ffee", Run(Runner(1), notes=list(notes), sample=sample))
        return folder

    return run
