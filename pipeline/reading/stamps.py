"""Moved to ``files``."""

from pipeline.reading.files import Stamps

__all__ = ["Stamps"]
