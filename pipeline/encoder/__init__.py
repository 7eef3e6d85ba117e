"""An optional pretrained sentence encoder, blended with the sparse model on the rows that it doubts.

Importing this package loads none of the libraries of the extra ``encoder``.
"""

from pipeline.encoder.source import check_available

__all__ = ["check_available"]
