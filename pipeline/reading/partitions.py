"""Moved to ``lakes``."""

from pipeline.reading.lakes import is_partition, partitions_of

__all__ = ["is_partition", "partitions_of"]
