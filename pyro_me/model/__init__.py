"""The Pyro side of a measurement-error model: error laws, `true_value`, the standard model."""
