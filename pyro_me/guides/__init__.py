"""Guides: proposals for each row's true values."""

from pyro_me.guides.auto import AutoEncoder

__all__ = ["AutoEncoder"]
