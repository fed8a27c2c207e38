"""What follows from a trained model: its posterior, draws, bands and importance weights."""
