"""Users' input, checked once and turned into float64 arrays."""

# ruff: noqa: F401
# These are for the rest of the package. An `__all__` would promise them to users.

from pyro_me.data.cells import Cells, read_cells, shared_index
from pyro_me.data.messages import listed, place
from pyro_me.data.options import (
    MAX_COVARIATES,
    MAX_PARTICLES,
    MAX_POINTS,
    MIN_ROWS,
    choose,
    fraction,
    whole_number,
)
from pyro_me.data.scaling import Scaling
from pyro_me.data.schema import Schema
from pyro_me.data.table import Table, read_covariates, read_table
