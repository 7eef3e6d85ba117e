"""Workbooks of each kind, read as their cells appear on the screen."""
