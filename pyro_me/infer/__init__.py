"""An importance-weighted objective for any Pyro model with a plate of rows."""

from pyro_me.infer.estimator import Particles, TraceGraph_DReG

__all__ = ["Particles", "TraceGraph_DReG"]
