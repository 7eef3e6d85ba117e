"""From the scores of stage 4 to ranked candidates with calibrated probabilities."""
