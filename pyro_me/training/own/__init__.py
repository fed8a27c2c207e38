"""Training a model that the user wrote."""
