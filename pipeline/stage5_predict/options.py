"""What a user may choose about the answers."""

from dataclasses import dataclass

from pipeline.errors import InputError


@dataclass(frozen=True)
class PredictOptions:
    """The options of a prediction. None of them needs a new fit."""

    top_k: int = 3
    min_confidence: float = 0.0
    explain: bool = False
    reject_rate: float | None = None  # at 0 no row is rejected, but each has its scope score

    def __post_init__(self) -> None:
        if self.top_k < 1:
            raise InputError(f"--top-k takes a whole number from 1 up, not {self.top_k}")
        if not 0 <= self.min_confidence <= 1:
            raise InputError(f"--min-confidence takes a number from 0 to 1, not {self.min_confidence}")
        if self.reject_rate is not None and not 0 <= self.reject_rate < 1:
            raise InputError(f"--reject-rate takes a share from 0 to below 1, such as 0.05, not {self.reject_rate}")
