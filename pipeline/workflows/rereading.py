"""Ways to read the training rows less often in the whole run."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pipeline.runtime.documents import Documents, Part

MAX_BYTES = 2**27  # bytes of documents that may stay in memory: a large spreadsheet, the slowest format to read


def remembered(parts: Sequence[Part]) -> list[Part]:
    """Keep each part's batches after its first reading, for as long as they fit in memory."""
    budget = _Budget(MAX_BYTES)
    return [_Remembered(part, budget) for part in parts]


@dataclass
class _Budget:
    left: int


@dataclass
class _Remembered:
    part: Part
    budget: _Budget
    kept: list[Documents] | None = None

    def batches(self) -> Iterator[Documents]:
        if self.kept is not None:
            yield from self.kept
            return
        read: list[Documents] = []
        for batch in self.part.batches():
            self.budget.left -= sum(
                column.nbytes for column in (batch.ids, batch.texts, batch.labels, *batch.kept.values())
            )
            if self.budget.left < 0:
                read.clear()
            else:
                read.append(batch)
            yield batch
        if self.budget.left >= 0:
            self.kept = read
