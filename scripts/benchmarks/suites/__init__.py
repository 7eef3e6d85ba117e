"""Every suite, in the order in which they run. docs/benchmarks.md has a marker and the method for each."""

from benchmarks.suites import accuracy, encoder, labels, review, scale, speed

SUITES = {
    "peers": accuracy.PEERS,
    "several-labels": labels.SEVERAL_LABELS,
    "several-parents": labels.SEVERAL_PARENTS,
    "partial": labels.PARTIAL,
    "trees": scale.TREES,
    "split": speed.SPLIT,
    "first-run": speed.FIRST_RUN,
    "workbook": speed.WORKBOOK,
    "encoder": encoder.ENCODER,
    "cold-start": encoder.COLD_START,
    "scope": encoder.SCOPE,
    "review": review.LOOP,
    "wrong-labels": review.WRONG_LABELS,
    "hard": accuracy.HARD,
    "workers": speed.WORKERS,
    "bulk": scale.BULK,
    "largest": scale.LARGEST,
}
