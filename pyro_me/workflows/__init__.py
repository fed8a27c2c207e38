"""What refits: cross-validation, the bootstrap and the sensitivity analysis."""
