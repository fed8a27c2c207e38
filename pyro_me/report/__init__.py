"""Summaries, diagnostics, plots and the export to ArviZ."""
