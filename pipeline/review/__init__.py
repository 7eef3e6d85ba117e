"""Rows for a person to look at: those most worth labelling, or those whose label is most likely wrong."""

from pipeline.review.rows import Review, ReviewRow
from pipeline.review.to_label import rows_to_label
from pipeline.review.workbook import check_output, write_review
from pipeline.review.wrong_labels import likely_wrong_labels

__all__ = ["Review", "ReviewRow", "check_output", "likely_wrong_labels", "rows_to_label", "write_review"]
