"""Stage 3: feature columns and their rows' leaves in, each column's distance correlation with the label out."""
