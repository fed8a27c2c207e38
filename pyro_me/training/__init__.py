"""Turning a model and guide into a fit: warm start, the loop, checkpoints."""
