"""The paper's five losses, and its top-down rule."""
