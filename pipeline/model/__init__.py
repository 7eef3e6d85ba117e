"""A fitted model: the chain from texts to predictions, its explanations, and its stored formats."""
