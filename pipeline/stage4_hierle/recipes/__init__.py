"""The recipes: three ways through stages 3 and 4."""

from pipeline.stage4_hierle.recipes.accurate import Accurate
from pipeline.stage4_hierle.recipes.base import Fit, Recipe, Start
from pipeline.stage4_hierle.recipes.fast import Fast
from pipeline.stage4_hierle.recipes.paper import Paper

__all__ = ["RECIPES", "Fit", "Recipe", "Start"]

RECIPES: dict[str, type[Recipe]] = {"paper": Paper, "fast": Fast, "accurate": Accurate}
