"""What follows from a trained model: predictions, draws, bands, diagnostics."""
