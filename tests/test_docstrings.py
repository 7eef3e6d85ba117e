"""Every public class has a NumPy-style docstring with an example, and every example gives what it shows."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import pipeline

PACKAGE = Path(pipeline.__file__).parent
WITH_EXAMPLES = [
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for file in sorted(PACKAGE.rglob("*.py"))
    if b">>> " in file.read_bytes()
]
PUBLIC = [getattr(pipeline, name) for name in pipeline.__all__]
ERRORS = [each for each in PUBLIC if issubclass(each, Exception)]
CLASSES = [each for each in PUBLIC if each not in ERRORS]


def sections(public):
    pieces = re.split(r"^(\w+)\n-+\n", inspect.getdoc(public) or "", flags=re.MULTILINE)
    return dict(zip(pieces[1::2], pieces[2::2], strict=True))


@pytest.mark.parametrize("cls", CLASSES)
def test_a_public_class_describes_its_parameters_and_has_an_example(cls):
    found = sections(cls)
    described = found.get("Parameters", "") + found.get("Attributes", "")
    names = {name for line in re.findall(r"^\S[^:\n]*", described, re.MULTILINE) for name in re.findall(r"\w+", line)}
    assert set(inspect.signature(cls).parameters) <= names
    assert ">>> " in found["Examples"]


@pytest.mark.parametrize("cls", CLASSES)
def test_public_methods_have_docstrings(cls):
    """But for those that scikit-learn lends."""
    for name, member in inspect.getmembers(cls, inspect.isroutine):
        if (getattr(member, "__module__", None) or "").startswith("pipeline.") and not name.startswith("_"):
            assert member.__doc__, name


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_give_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = doctest.testmod(import_module(module))
    assert result.attempted and not result.failed


@pytest.mark.parametrize("error", ERRORS)
def test_one_except_clause_catches_every_error(error):
    assert issubclass(error, pipeline.PipelineError) and vars(error)["__doc__"]
