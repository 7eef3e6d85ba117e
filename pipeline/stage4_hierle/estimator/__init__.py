"""Stage 4 as a scikit-learn estimator."""
