"""The few things that all the parts share."""
