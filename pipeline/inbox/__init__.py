"""Predict into a folder of results, so that every input row has exactly one result and the folder is one table.

``run`` leads. ``matching`` pairs the inputs (``arrival``) with the earlier ``results``, ``filing`` and ``names`` say
where a new result goes, ``layout`` chooses the columns, ``streaming`` predicts, and ``changes`` publishes.
"""

from pipeline.inbox.results import Result, read_results
from pipeline.inbox.run import predict_folder

__all__ = ["Result", "predict_folder", "read_results"]
