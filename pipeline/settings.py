"""What a user may choose about training."""

from dataclasses import dataclass
from numbers import Integral

from pipeline.errors import InputError

RECIPES = ("paper", "fast", "accurate")
PAPER_LOSSES = ("linear", "weighted", "hinge", "exponential", "deviance")
LANGUAGES = ("zh", "en")


@dataclass(frozen=True)
class Settings:
    """The options of ``fit``; None means the recipe's default, or detection."""

    recipe: str = "accurate"
    loss: str | None = None
    screen: int | str | None = None  # a number of terms, "all" or "auto"
    verify_screening: bool = False
    language: str | None = None
    user_words: tuple[str, ...] = ()  # the lines of a jieba user dictionary
    seed: int = 0

    def __post_init__(self) -> None:
        for name in ("screen", "seed"):  # a search over NumPy's integers must still give a model that JSON can hold
            if isinstance(value := getattr(self, name), Integral):
                object.__setattr__(self, name, int(value))
        for name, allowed in (("recipe", RECIPES), ("loss", PAPER_LOSSES), ("language", LANGUAGES)):
            value = getattr(self, name)
            if value not in allowed and (value is not None or name == "recipe"):
                raise InputError(f"the {name} {value!r} is unknown: choose from {', '.join(allowed)}")
        if self.loss is not None and self.recipe != "paper":
            raise InputError("--loss belongs to the recipe paper: add --recipe paper, or leave it out")
        if self.screen not in (None, "all", "auto") and not (isinstance(self.screen, int) and self.screen > 0):
            raise InputError(f"--screen takes a positive number of terms, all or auto, not {self.screen!r}")
        if not (isinstance(self.seed, int) and 0 <= self.seed < 2**32):
            raise InputError(f"--seed takes a whole number from 0 to {2**32 - 1}, not {self.seed}")
