"""Labels and their tree: the parser, the taxonomy, the exact embedding and its distances."""
