"""Drift alarms: tests of whether recent rows differ from earlier ones, by more than chance and by enough to matter.

The limits were chosen on held-out training rows of four corpora, in batches of 1,000. The allowance was added because
the published test split of clinc is harder than its training split.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pipeline.model.chain import Model, Predictions
from pipeline.tree.taxonomy import joined

MIN_ROWS = 30  # fewer are not tested
WINDOW = 500  # small runs are tested together until they have this many rows, and so many make a baseline
MAX_COPIES = 5  # a text that repeats more often is itself a change
LIMITS = {  # the least change that matters, and the least z-score
    "mean_confidence": (0.015, 3.0),  # this small a fall goes with several points of accuracy
    "unknown_share": (0.03, 3.5),
    "categories": (0.3, 4.0),  # Cohen's w
}
VALIDATION_ALLOWANCE = 0.0075  # new rows are often a little harder than those held out from the training corpus
OBSERVED = np.dtype([("leaf", "i4"), ("confidence", "f4"), ("n_words", "i4"), ("n_unknown", "i4")])
_ADVICE = "label a sample from `hierle review --random` to measure the accuracy, and fit again if it has fallen"


def observed(predictions: Predictions) -> np.ndarray:
    """Return what the tests need of each row."""
    columns = [predictions.leaves[:, 0], predictions.confidences[:, 0], predictions.n_words, predictions.n_unknown]
    return np.rec.fromarrays(columns, OBSERVED).view(np.ndarray)


@dataclass(frozen=True)
class Profile:
    """Sums over some rows."""

    # The sums of the products of each two of: 1, has an answer, its confidence, words, unknown words, and copies.
    moments: np.ndarray = field(default_factory=lambda: np.zeros((6, 6)))
    sizes: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # the rows by their best leaf

    @classmethod
    def of(cls, rows: np.ndarray) -> "Profile":
        """Sum rows of the type OBSERVED."""
        has_leaf = rows["leaf"] >= 0
        confidence = np.where(has_leaf, rows["confidence"], 0)
        _, answers, counts = np.unique(rows["leaf"] + confidence.astype(float), return_inverse=True, return_counts=True)
        copies = np.where(has_leaf & (confidence < 1), counts[answers].clip(max=MAX_COPIES), 1)
        values = np.array([np.ones(len(rows)), has_leaf, confidence, rows["n_words"], rows["n_unknown"], copies])
        return cls(np.einsum("in,jn", values, values), np.bincount(rows["leaf"][has_leaf]))

    def __add__(self, other: "Profile") -> "Profile":
        n_leaves = max(len(self.sizes), len(other.sizes))
        return Profile(self.moments + other.moments, _padded(self.sizes, n_leaves) + _padded(other.sizes, n_leaves))

    def __len__(self) -> int:
        return int(self.moments[0, 0])

    @property
    def mean_confidence(self) -> float | None:
        """The mean confidence of the best whole path, before back-off, over the rows with evidence."""
        return self.ratio(2, 1)[0] if self.moments[0, 1] else None

    @property
    def unknown_share(self) -> float | None:
        """The share of the words that the model does not know."""
        return self.ratio(4, 3)[0] if self.moments[0, 3] else None

    @property
    def design_effect(self) -> float:
        """How many rows are worth one independent row, since equal texts get equal answers."""
        return float(self.moments[0, 5] / self.moments[0, 0]) if self else 1.0

    def ratio(self, top: int, bottom: int) -> tuple[float, float]:
        """Return the ratio of two sums, and its standard error by the delta method."""
        sums = self.moments
        ratio = sums[0, top] / sums[0, bottom]
        squares = sums[top, top] - 2 * ratio * sums[top, bottom] + ratio**2 * sums[bottom, bottom]
        return float(ratio), float(max(squares * self.design_effect, 1e-9) ** 0.5 / sums[0, bottom])


class Alarm(NamedTuple):
    """A change that was found, in so many rows."""

    message: str
    change: float
    n_rows: int


@dataclass(frozen=True)
class Watch:
    """What is known of one model's answers so far. Rows that raised an alarm never become the baseline."""

    baseline: Profile = field(default_factory=Profile)
    recent: Profile = field(default_factory=Profile)
    alarms: dict[str, Alarm] = field(default_factory=dict)

    def after(self, new: Profile, model: Model) -> "Watch":
        """Test one more run's rows. An alarm stands until enough rows show that half of its change has gone."""
        recent = new if len(new) >= WINDOW else self.recent + new
        if not new or len(recent) < MIN_ROWS:
            return Watch(self.baseline, recent, self.alarms)
        alarms = {name: old for name, old in self.alarms.items() if len(recent) < min(old.n_rows, WINDOW)}
        is_raised = False
        for name, change, z, finding in _changes(recent, self.baseline, model):
            old, (least, least_z) = self.alarms.get(name), LIMITS[name]
            if change >= least and z >= least_z:
                alarms[name] = Alarm(f"the input has drifted: {finding}; {_ADVICE}", change, len(recent))
                is_raised = True
            elif old and change >= max(least, old.change / 2):
                alarms[name] = old
        if len(recent) < WINDOW and not is_raised:
            return Watch(self.baseline, recent, alarms)
        return Watch(self.baseline if alarms else self.baseline + recent, Profile(), alarms)

    def to_json(self) -> dict[str, Any]:
        """Describe the watch. The sizes are one string, which costs little to skip in every other result's footer."""
        profiles = [[one.moments.tolist(), " ".join(map(str, one.sizes))] for one in (self.baseline, self.recent)]
        return {"profiles": profiles, "alarms": self.alarms}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Watch":
        baseline, recent = (Profile(np.array(sums), np.array(sizes.split(), int)) for sums, sizes in stored["profiles"])
        return cls(baseline, recent, {name: Alarm(*alarm) for name, alarm in stored["alarms"].items()})


def _changes(recent: Profile, baseline: Profile, model: Model) -> Iterator[tuple[str, float, float, str]]:
    """Yield each figure's name, how much worse it is than in the baseline or validation, a z-score and a sentence."""
    validation = model.info.get("validation") or {}
    where, allowance, mix_allowance = "in earlier results", 0.0, 0.0
    if len(baseline) >= WINDOW:
        n, confidence, unknown, sizes = len(baseline), baseline.mean_confidence, baseline.unknown_share, baseline.sizes
    elif (n := validation.get("n", 0)) and not validation.get("too_few"):
        where, confidence, unknown = "in validation", validation["mean_confidence"], validation["unknown_share"]
        sizes, allowance = model.leaf_sizes, VALIDATION_ALLOWANCE
        mix_allowance = 1 - validation["accuracy"]  # a model's errors make its answers' mix differ from the labels'
    else:
        return
    spread, rows = (1 + len(recent) / n) ** 0.5, f"the last {len(recent):,} rows"
    if recent.unknown_share is not None and unknown is not None:
        now, error = recent.ratio(4, 3)
        finding = f"{now:.1%} of the words of {rows} are unknown, against {unknown:.1%} {where}"
        yield "unknown_share", now - unknown, (now - unknown) / (error * spread), finding
    if recent.sizes.sum() >= MIN_ROWS and confidence is not None and sizes.any():
        now, error = recent.ratio(2, 1)
        finding = f"the mean confidence of {rows} is {now:.3f}, against {confidence:.3f} {where}"
        yield "mean_confidence", confidence - now - allowance, (confidence - now) / (error * spread), finding
        counts = np.array([_padded(one, model.taxonomy.n_leaves) for one in (recent.sizes, sizes)])
        shares = counts / counts.sum(axis=1, keepdims=True)
        leaf = int(np.abs(shares[0] - shares[1]).argmax())
        example = f"{joined(model.taxonomy.leaf_paths[leaf])!r} has {shares[0, leaf]:.1%} of {rows}"
        w, z = _chi_squared(counts / recent.design_effect)
        finding = f"the mix of categories has changed, and {example}, against {shares[1, leaf]:.1%} {where}"
        yield "categories", w - mix_allowance, z, finding


def _chi_squared(counts: np.ndarray) -> tuple[float, float]:
    """Compare two rows of counts. Return Cohen's w less what chance gives, and Wilson and Hilferty's z-score."""
    n, m = counts.sum(axis=1).astype(float)
    expected = counts.sum(axis=0) * min(n, m) / (n + m)
    groups = ((expected.cumsum() - expected) // 3).astype(int)  # rare leaves join their neighbours in the tree
    first, second = (np.bincount(groups, row) for row in counts)
    seen = first + second > 0
    chi = (n * m * (first / n - second / m)[seen] ** 2 / (first + second)[seen]).sum()
    df = max(seen.sum() - 1, 1)
    z = ((chi / df) ** (1 / 3) - 1 + 2 / (9 * df)) * (9 * df / 2) ** 0.5
    return float(max(chi - df, 0) * (1 / n + 1 / m)) ** 0.5, float(z)


def _padded(sizes: np.ndarray, n_leaves: int) -> np.ndarray:
    return np.pad(sizes, (0, n_leaves - len(sizes)))
