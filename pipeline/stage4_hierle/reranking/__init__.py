"""From the best few leaves to calibrated probabilities. This is an addition to the paper."""
