"""Maximum likelihood with a standard normal x summed out on a grid, in SciPy alone."""

import numpy as np
import pyro.distributions as dist
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

GRID = np.linspace(-5, 5, 61)[:, None]
LINE = {"function": "linear", "posterior": "laplace", "progress": False}
KNOWN_X = LINE | {"prior": dist.Normal(0.0, 1.0)}


def log_normal(value, mean, sd):
    return -(((value - mean) / sd) ** 2) / 2 - np.log(sd)


def over_x(terms):
    """Each row's log likelihood, from `(grid, rows)` log densities given x."""
    return special.logsumexp(terms + stats.norm.logpdf(GRID), 0)


def maximum(rows, start):
    """The estimate and its standard errors, given the rows' log likelihoods as a function."""
    # What starts well above zero stays positive, as the sds must.
    box = [(0.05, None) if each > 0.35 else (None, None) for each in start]
    found = optimize.minimize(lambda at: -rows(at).sum(), start, bounds=box).x
    steps = 1e-3 * np.eye(len(found))
    hessian = [
        [
            sum(s * t * rows(found + s * a + t * b).sum() for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    return found, np.sqrt(np.diag(np.linalg.inv(-np.array(hessian) / 4e-6)))


def assert_agree(result, names, reference, within=0.3):
    """These parameters come first in the reference, and lie within a share of its errors."""
    estimate, se = (each[: len(names)] for each in reference)
    table = result.parameters.loc[names]
    assert_allclose((table["estimate"] - estimate) / se, 0, atol=within)
    assert_allclose(table["se"], se, rtol=0.15)
