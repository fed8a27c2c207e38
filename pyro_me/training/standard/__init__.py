"""Training the standard model, the one behind `me.fit`."""
