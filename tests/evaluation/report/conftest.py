import pytest

from pipeline.evaluation import report
from tests.evaluation.rows import evaluation_of


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    """Write the report of some rows, for a model known only by its categories' sizes and terms."""

    def run(sizes, rows, *, terms=None, title="Shop", notes=(), sample=False, **rest):
        folder, evaluation = tmp_path_factory.mktemp("report"), evaluation_of(sizes, rows, **rest)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(report, "discriminative_terms", lambda _: terms or {})
            report.write_report(folder, evaluation, title=title, model_id="c0ffee", notes=list(notes), sample=sample)
        return folder

    return run
