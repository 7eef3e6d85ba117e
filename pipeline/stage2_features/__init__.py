"""Stage 2: words in, term frequencies out, as CSR and never dense."""
