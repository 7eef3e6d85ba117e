"""How the paper's objective is minimised when it has no closed form."""
