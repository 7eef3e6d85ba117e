"""Imports point one way: a module may use its own layer and the ones before it."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "pipeline"
STAGES = ["stage1_tokenise", "stage2_features", "stage3_screening", "stage4_hierle"]
LAYERS = [
    *("errors", "limits", "settings", "runtime", "tree", "reading"),
    *STAGES,
    *("validation", "ranking", "encoder", "model", "training", "stage5_predict", "inbox", "evaluation"),
    *("answers", "stages"),
    *("review", "monitor", "workflows", "categoriser", "serve", "commands", "run", "__init__"),
]
MODULES = {path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_bytes()) for path in PACKAGE.rglob("*.py")}


def layer(module):
    return module.split("/")[0].removesuffix(".py")


def imported_layers(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "imports are absolute"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (prefix + alias.name for alias in node.names)
            yield from (name.split(".")[1] for name in names if name.startswith("pipeline."))


def test_no_module_imports_a_later_layer():
    upward = [
        (module, imported)
        for module, tree in MODULES.items()
        for imported in imported_layers(tree)
        if LAYERS.index(imported) > LAYERS.index(layer(module))
    ]
    assert len(MODULES) > 100 and upward == []
