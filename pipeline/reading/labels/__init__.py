"""From a label as it is written to its paths."""
