"""The Pyro side of a measurement-error model: `true_value` and the standard regression."""
