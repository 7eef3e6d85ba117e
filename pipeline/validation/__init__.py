"""Near copies, and the splits that keep them together."""
