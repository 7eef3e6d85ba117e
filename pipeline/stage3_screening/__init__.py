"""Stage 3: feature columns and their rows' leaves in, each column's distance correlation with the label out."""

from pipeline.stage3_screening.correlation import column_correlations, presence_correlations
from pipeline.stage3_screening.cuts import strongest, words_and_strongest
from pipeline.stage3_screening.verify import verify_screening

__all__ = ["column_correlations", "presence_correlations", "strongest", "verify_screening", "words_and_strongest"]
