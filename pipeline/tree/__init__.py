"""The tree of categories, its exact embedding, and the distances between its leaves."""
