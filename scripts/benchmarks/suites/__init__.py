"""Every suite, the most important first. docs/benchmarks.md has a marker and the method for each."""

from benchmarks.suites import alarms, corpora, labels, production, rewritten, scale, server

SUITES = {
    "corpora": corpora.CORPORA,
    "predict": scale.PREDICT,
    "shards": scale.SHARDS,
    "rewritten": rewritten.REWRITTEN,
    "few-labels": labels.FEW_LABELS,
    "review": labels.REVIEW,
    "poor-labels": labels.POOR_LABELS,
    "within": production.WITHIN,
    "drift": alarms.DRIFT,
    "refits": alarms.REFITS,
    "fit": scale.FIT,
    "cluster": scale.CLUSTER,
    "serve": server.SERVE,
    "options": production.OPTIONS,
}
