"""What happens around stages 1 to 4 in training: recipes, splits, tuning and calibration."""
