"""Rows for a person to look at: those most worth labelling, those whose label is likely wrong, or a random sample."""
