"""Measurements of accuracy and speed. Run them from the top of the repository."""
