"""The table of recipes. Each is a module of this package, named in ``settings.RECIPES``, that defines ``RECIPE``."""

from importlib import import_module

from pipeline import settings
from pipeline.training.recipes.base import Recipe

RECIPES: dict[str, Recipe] = {name: import_module(f"{__name__}.{name}").RECIPE for name in settings.RECIPES}
