"""Every suite, the most important first. docs/benchmarks.md has a marker and the method for each."""

from benchmarks.suites import corpora, labels, production, rewritten, scale

SUITES = {
    "corpora": corpora.CORPORA,
    "predict": scale.PREDICT,
    "shards": scale.SHARDS,
    "rewritten": rewritten.REWRITTEN,
    "few-labels": labels.FEW_LABELS,
    "review": labels.REVIEW,
    "poor-labels": labels.POOR_LABELS,
    "within": production.WITHIN,
    "fit": scale.FIT,
    "cluster": scale.CLUSTER,
    "options": production.OPTIONS,
}
