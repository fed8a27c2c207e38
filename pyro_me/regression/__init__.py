"""A regression of a table: its checks, its units, its state, and what that answers."""
