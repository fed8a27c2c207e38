"""Joint draws of the standard model's parameters, true values and fresh responses.

The predictor is taken as linear in the network's weights, as the bands take it. That is exact for
a `Basis`. For any other network it is what makes normal draws of the weights usable: put through
the network itself, they would give curves that fit nothing.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_me.guides.encoder import Encoder
from pyro_me.model.regression import RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.posterior.laplace import moved
from pyro_me.posterior.reweighting import POOL, Weights, particle_count, take, thin
from pyro_me.regression import curves
from pyro_me.training.standard.recipe import at_speed

CHUNK = 512  # rows at a time
_BLOCK = 512  # draws whose predictors are held at a time
_POINTS = 2048


class RowParticles:
    """Particles of x for some rows, good both given w and given w and y.

    Use it without gradients and inside `at_speed`.

    Attributes:
        x: `(particles, rows, d)`.
        ess: The effective size of the pool that they were taken from, `(rows,)`.
    """

    def __init__(self, model: RegressionModel, guide: Encoder, rows: Rows) -> None:
        self.model, self.rows = model, rows
        w, error, d = rows.w, rows.error, rows.w.shape[1]
        laws = [
            guide.proposal(w, y, rows.z, error, rows.known, "stratified") for y in (rows.y, None)
        ]
        pool = torch.cat([law.sample((POOL // 2,)) for law in laws])
        log_q = torch.logaddexp(*(law.log_prob(pool) for law in laws)) - math.log(2)
        fixed = (error(w).log_prob(pool) if error.berkson else error(pool).log_prob(w)) - log_q
        self._hold(pool, fixed)
        line = pool[..., 0] if d == 1 else None
        log_w, log_y = self._log_weights(self._eta)
        index, log_gain, self.ess = thin(log_w, log_y, particle_count(d), line)
        self._hold(take(pool, index), take(fixed, index) - log_gain)

    def _hold(self, x: Tensor, fixed: Tensor) -> None:
        """`fixed` is the part of each log weight that no parameter changes."""
        exact = self.rows.error.exact
        self._sampled, self._fixed = x, fixed
        self.x = x if exact is None else x.where(~exact, self.rows.w)
        self._eta = self.model.predictor(self.x, self.rows.z)

    def _log_weights(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        model, rows, log_w = self.model, self.rows, self._fixed
        if model.prior is not None:
            log_w = log_w + model.prior(rows.z if model.context else None).log_prob(self._sampled)
        return log_w, model.response(eta, self.x, rows).log_prob(rows.y)

    def _predictors(self, deviations: Tensor) -> Tensor:
        """`(draws, particles, rows)`."""
        x, z = self.x.flatten(0, 1), self.rows.z.repeat(len(self.x), 1)
        deviations, changes = deviations.to(x), x.new_empty(len(deviations), len(x))
        for start in range(0, len(x), _POINTS):
            part = slice(start, start + _POINTS)
            ones = torch.ones_like(x[None, part, 0])
            slopes = curves.predictor_gradients(self.model, x[None, part], z[part], ones)
            changes[:, part] = deviations[:, : slopes.shape[1]] @ slopes.T
        return changes.view(-1, *self._eta.shape).add_(self._eta)

    def under(self, deviations: Tensor) -> Iterator[tuple[Tensor, Weights]]:
        """The predictor and weights for each row of `deviations`, with the model moved there."""
        for block in deviations.split(_BLOCK):
            for deviation, eta in zip(block, self._predictors(block), strict=True):
                with moved(self.model, deviation):
                    yield eta, Weights(*self._log_weights(eta))


def _of_chunk(particles: RowParticles, deviations: Tensor) -> dict[str, Tensor]:
    model, rows, found = particles.model, particles.rows, defaultdict(list)
    for eta, weights in particles.under(deviations):
        given_both, given_w = weights.resample()
        x = take(particles.x, given_w)[0]
        shift, known = model.conditioned(rows.w, x, rows.error, rows.known)
        y, _ = model.likelihood.simulate(take(eta, given_w)[0] + shift, x, rows.y, **known)
        found["y"].append(y)
        found["x"].append(take(particles.x, given_both)[0])
        found["log_likelihood"].append(weights.log_likelihood)
        found["log_density_w"].append(weights.log_density_w)
        found["ess"].append(weights.ess().minimum(particles.ess))
    return {name: torch.stack(values) for name, values in found.items()}


@torch.no_grad()
def row_draws(
    model: RegressionModel, guide: Encoder, rows: Rows, deviations: Tensor
) -> dict[str, Tensor]:
    """What each row gives under each of the `(draws, parameters)` deviations, `(draws, rows, ...)`.

    The keys are `x` (given w and y), `y` (a fresh one, given w), `log_likelihood` (of y given w),
    `log_density_w` and `ess`.
    """
    with at_speed(model):
        chunks = (RowParticles(model, guide, chunk) for chunk in rows.chunks(CHUNK))
        parts = [_of_chunk(particles, deviations) for particles in chunks]
    return {name: torch.cat([part[name] for part in parts], 1) for name in parts[0]}


def predictor_draws(model: RegressionModel, x: Tensor, z: Tensor, deviations: Tensor) -> Tensor:
    """The curve on the link scale at x `(m, d)` and z `(m, q)`, `(draws, m)`."""
    pieces = zip(x.split(_POINTS), z.split(_POINTS), strict=True)
    jacobians = (curves.jacobian(model, *piece) for piece in pieces)
    changes = [deviations[:, : jacobian.shape[1]] @ jacobian.T for jacobian in jacobians]
    return curves.predictor(model, x, z) + torch.cat(changes, 1)


@torch.no_grad()
def parameter_draws(model: RegressionModel, x: Tensor, deviations: Tensor) -> dict[str, Tensor]:
    """z's `coefficients` `(draws, q)`, and `sigma` at x `(draws, m)`, if the model has them."""
    found = defaultdict(list)
    for deviation in deviations:
        with moved(model, deviation):
            if len(model.coefficients):
                found["coefficients"].append(model.coefficients.clone())
            if (sigma := model.likelihood.sigma(x.to(model.offset))) is not None:
                found["sigma"].append(sigma)
    return {name: torch.stack(values) for name, values in found.items()}
