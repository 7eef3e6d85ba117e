"""The fitted weights, laid out for scoring."""
