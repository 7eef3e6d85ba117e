"""The recipes: three ways through stages 3 and 4."""

from pipeline.stage4_hierle.recipes.accurate import Accurate
from pipeline.stage4_hierle.recipes.base import Fit, Recipe
from pipeline.stage4_hierle.recipes.fast import Fast
from pipeline.stage4_hierle.recipes.paper import Paper

__all__ = ["RECIPES", "Fit", "Recipe"]

RECIPES: dict[str, type[Recipe]] = {"paper": Paper, "fast": Fast, "accurate": Accurate}
