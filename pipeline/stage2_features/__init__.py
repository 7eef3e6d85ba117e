"""Stage 2: words in, term frequencies out, as CSR and never dense."""

from pipeline.stage2_features.counts import Counts, count_terms

__all__ = ["Counts", "count_terms"]
