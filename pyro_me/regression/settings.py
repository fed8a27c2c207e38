"""The options of `me.fit`, checked and turned into a model and a plan."""

from typing import Any

from torch import nn

from pyro_me import networks, priors
from pyro_me.core.checks import positive
from pyro_me.data import Table, choose
from pyro_me.errors.base import ErrorLaw
from pyro_me.likelihoods import Likelihood
from pyro_me.model.regression import RegressionModel
from pyro_me.networks.basis import Basis
from pyro_me.networks.mlp import WEIGHT_PENALTY
from pyro_me.training.plan import Plan

MAX_RESTARTS = 100
MAX_DRAWS = 2**24  # particles × batch_size × d in one step


def assemble(
    table: Table,
    law: ErrorLaw,
    function: str | nn.Module,
    prior: Any,
    likelihood: Likelihood,
    z_inside: bool,
    penalty: float | None,
) -> RegressionModel:
    """The untrained model that these options of `me.fit` ask for."""
    d, q = table.w.shape[1], table.z.shape[1]
    if choose("z_inside", z_inside, (True, False)) and not q:
        raise ValueError("z_inside=True needs exact covariates: pass z, or leave z_inside out.")
    if law.berkson and prior is not None:
        raise ValueError("A Berkson error already gives the law of x: leave prior out.")
    network = networks.resolve(function, d + q * z_inside)
    if penalty is not None and isinstance(network, Basis):
        raise ValueError(
            "penalty applies to function='mlp' or your own module. This function sets its own "
            "smoothness: leave penalty out."
        )
    of_x = None if law.berkson else priors.resolve("adaptive" if prior is None else prior, d)
    penalty = WEIGHT_PENALTY if penalty is None else positive("penalty", penalty)
    return RegressionModel(network, of_x, likelihood, q, z_inside, penalty, tuple(table.known))


def make_plan(
    table: Table, model: RegressionModel, steps: Any, particles: Any, batch_size: Any
) -> Plan:
    """The default plan, with whichever sizes were given."""
    n, d = table.w.shape
    plan = Plan.default(n, [model.network]).given(n, steps, particles, batch_size)
    if plan.particles * plan.batch_size * d > MAX_DRAWS:
        raise ValueError(
            f"particles × batch_size × the columns of w is {plan.particles:,} × "
            f"{plan.batch_size:,} × {d}, and the limit is {MAX_DRAWS:,}. Lower the first two."
        )
    return plan
