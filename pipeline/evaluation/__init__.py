"""Predictions against labels: the measures, the thresholds and the report."""
