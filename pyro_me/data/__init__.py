"""Users' input, checked once and turned into float64 arrays."""

from .cells import Cells, read_cells, shared_index
from .messages import listed, place
from .options import (
    MAX_COVARIATES,
    MAX_PARTICLES,
    MAX_POINTS,
    MIN_ROWS,
    choose,
    fraction,
    whole_number,
)
from .scaling import Scaling
from .schema import Schema
from .table import Table, read_covariates, read_table

__all__ = [
    "MAX_COVARIATES",
    "MAX_PARTICLES",
    "MAX_POINTS",
    "MIN_ROWS",
    "Cells",
    "Scaling",
    "Schema",
    "Table",
    "choose",
    "fraction",
    "listed",
    "place",
    "read_cells",
    "read_covariates",
    "read_table",
    "shared_index",
    "whole_number",
]
