"""The peers, from text to predictions, each used as its own manual suggests.

They may run in an environment of their own, so nothing here imports hierle.
"""
