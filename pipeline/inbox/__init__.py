"""Predict into a folder of results, which reads as one table and keeps two rules.

An answered row leaves the results only when it has been answered again, and no row of one input folder is there twice.
``run`` leads. ``arrivals`` compares the input files with the earlier ``results``, and ``rows`` compares their rows.
``layout`` chooses a result's columns, ``writing`` predicts it, and ``folder`` publishes it.
"""
