"""Every public class has a NumPy-style docstring with an example, and every example gives what it shows."""

import doctest
import inspect
import re
import sys

import pytest

import pipeline

CLASSES = [getattr(pipeline, name) for name in pipeline.__all__]
ERRORS = [each for each in CLASSES if issubclass(each, Exception) and each is not pipeline.PipelineError]


def methods(cls):
    """The public methods that this package defines, and not those that scikit-learn lends."""
    for name, member in inspect.getmembers(cls, inspect.isroutine):
        ours = (getattr(member, "__module__", None) or "").startswith("pipeline.")
        if ours and not name.startswith("_"):
            yield pytest.param(member, id=f"{cls.__name__}.{name}")


DOCUMENTED = [each for each in CLASSES if each not in ERRORS]
PUBLIC = [*DOCUMENTED, *(method for cls in DOCUMENTED for method in methods(cls))]


def sections(public):
    pieces = re.split(r"^(\w+)\n-+\n", inspect.getdoc(public) or "", flags=re.MULTILINE)
    return dict(zip(pieces[1::2], pieces[2::2], strict=True))


@pytest.mark.parametrize("public", PUBLIC)
def test_parameters_returns_and_errors_are_described(public):
    found = sections(public)
    described = found.get("Parameters", "") + found.get("Attributes", "")
    names = {name for line in re.findall(r"^\S[^:\n]*", described, re.MULTILINE) for name in re.findall(r"\w+", line)}
    if public is not pipeline.PipelineError:
        assert set(inspect.signature(public).parameters) - {"self"} <= names
    if not inspect.isclass(public):
        assert "Returns" in found
        assert "Raises" in found or not re.search(r"^\s+raise ", inspect.getsource(public), re.MULTILINE)


@pytest.mark.parametrize("public", PUBLIC)
def test_the_example_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = dict(vars(sys.modules[public.__module__]))
    example = doctest.DocTestParser().get_doctest(sections(public).get("Examples", ""), names, "example", None, 0)
    report = []
    result = doctest.DocTestRunner().run(example, out=report.append)
    assert result.attempted and not result.failed, "".join(report)


@pytest.mark.parametrize("error", ERRORS)
def test_one_except_clause_catches_every_error(error):
    assert issubclass(error, pipeline.PipelineError) and vars(error)["__doc__"]
