"""Predictions against labels: the measures, the threshold advice, the report and the comparison of two models."""
