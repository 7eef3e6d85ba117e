"""Taxonomy files in, a ``Taxonomy`` out."""
