"""An optional pretrained sentence encoder, blended with the sparse model on the rows that it doubts.

Importing this package loads none of the libraries of the extra ``encoder``.
"""
