"""What a user may choose about training."""

from dataclasses import dataclass
from numbers import Integral

from pipeline.errors import InputError

RECIPES = ("paper", "fast", "accurate")
PAPER_LOSSES = ("linear", "weighted", "hinge", "exponential", "deviance")
LANGUAGES = ("zh", "en")
TOKENISERS = ("reference", "compiled")
INNER_LABELS = ("auto", "final", "partial")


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
    tokeniser: str | None = None
    multi_label: bool = False
    inner_labels: str = "auto"  # a model holds what the data decided
    encoder: str | None = None  # "auto", a Hugging Face name or a folder
    cold_start: bool = False
    shards: int | None = None  # of the solver of the recipe accurate; None lets the size of the corpus decide

    def __post_init__(self) -> None:
        for name in ("screen", "seed"):  # a search over NumPy's integers must still give a model that JSON can hold
            if isinstance(value := getattr(self, name), Integral):
                object.__setattr__(self, name, int(value))
        _check_choice("recipe", self.recipe, RECIPES)
        _check_choice("loss", self.loss, (None, *PAPER_LOSSES))
        _check_choice("language", self.language, (None, *LANGUAGES))
        _check_choice("tokeniser", self.tokeniser, (None, *TOKENISERS))
        _check_choice("reading of inner labels", self.inner_labels, INNER_LABELS)
        if self.recipe == "paper":
            self._check_paper()
        if self.loss is not None and self.recipe != "paper":
            raise InputError("--loss belongs to the recipe paper: add --recipe paper, or leave it out")
        if self.screen not in (None, "all", "auto") and not (isinstance(self.screen, int) and self.screen > 0):
            raise InputError(f"--screen takes a positive number of terms, all or auto, not {self.screen!r}")
        if not (isinstance(self.seed, int) and 0 <= self.seed < 2**32):
            raise InputError(f"--seed takes a whole number from 0 to {2**32 - 1}, not {self.seed}")

    def _check_paper(self) -> None:
        """The paper's losses and its top-down rule are defined for exactly one whole path a row."""
        for flag, is_given in (
            ("--multi-label", self.multi_label),
            ("--inner-labels partial", self.inner_labels == "partial"),
        ):
            if is_given:
                raise InputError(
                    f"the recipe paper cannot take {flag}, as the paper's losses need exactly one whole path a row: "
                    "use --recipe accurate or fast"
                )


def _check_choice(name: str, value: object, allowed: tuple[str | None, ...]) -> None:
    if value not in allowed:
        raise InputError(f"the {name} {value!r} is unknown: choose from {', '.join(filter(None, allowed))}")
