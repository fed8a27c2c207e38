"""What a Bayesian would otherwise use: NumPyro's NUTS, with one latent value a row.

The curve follows Berry, Carroll and Ruppert, for one covariate: a cubic spline whose coefficients
take a second-order random walk of learned step. In both models x is normal, as in the simulations.
"""

import os
import time
from collections.abc import Callable
from typing import Any, NamedTuple

# XLA sizes its thread pool when JAX starts.
os.environ["PJRT_NPROC"] = os.environ["NPROC"] = "1"

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import NUTS, init_to_value
from scipy.interpolate import BSpline

from pyro_me.data import Scaling

PIECES, CHAINS, WARM_UP = 20, 4, 400


def spline(coefficients: jax.Array, x: jax.Array, ends: tuple[float, float]) -> jax.Array:
    """A cubic B-spline on even knots, level beyond `ends`, from the 4 terms that reach each x."""
    position = jnp.clip((x - ends[0]) / (ends[1] - ends[0]), 0, 1) * PIECES
    piece = jnp.minimum(position.astype(int), PIECES - 1)
    t = position - piece
    s = 1 - t
    basis = jnp.stack([s**3, 3 * t**3 - 6 * t**2 + 4, 3 * s**3 - 6 * s**2 + 4, t**3], -1) / 6
    windows = jnp.asarray(coefficients)[np.arange(PIECES)[:, None] + np.arange(4)]
    return (windows[piece] * basis).sum(-1)


def knots(ends: tuple[float, float]) -> np.ndarray:
    return ends[0] + (ends[1] - ends[0]) * np.arange(-3, PIECES + 4) / PIECES


def true_values(w: jax.Array, mean: jax.Array, spread: jax.Array, error_sd: float) -> jax.Array:
    """x ~ N(mean, spread²) behind w. It is drawn given w, in sds, which NUTS mixes best on."""
    total = jnp.hypot(spread, error_sd)
    numpyro.sample("w", dist.Normal(mean, total), obs=w)
    u = numpyro.sample("u", dist.Normal(0, 1))
    return mean + (spread / total) ** 2 * (w - mean) + spread * error_sd / total * u


def _logistic_model(w: jax.Array, y: jax.Array, z: jax.Array, error_sd: float) -> None:
    wide = dist.Normal(jnp.zeros(1 + z.shape[1]), 10).to_event(1)
    on_x, on_y = numpyro.sample("on_x", wide), numpyro.sample("on_y", wide)
    spread = numpyro.sample("spread", dist.HalfNormal(2.0))
    slope = numpyro.sample("slope", dist.Cauchy(0, 2.5))
    with numpyro.plate("rows", len(w)):
        x = true_values(w, on_x[0] + z @ on_x[1:], spread, error_sd)
        numpyro.sample("y", dist.Bernoulli(logits=on_y[0] + z @ on_y[1:] + slope * x), obs=y)


def _curve_model(w: jax.Array, y: jax.Array, error_sd: float, ends: tuple[float, float]) -> None:
    mean = numpyro.sample("mean", dist.Normal(0, 1))
    spread, step, sigma = (
        numpyro.sample(name, dist.HalfNormal(1.0)) for name in ("spread", "step", "sigma")
    )
    # Centred, as hundreds of rows pin the coefficients more tightly than the walk does.
    beta = numpyro.sample("beta", dist.Normal(jnp.zeros(PIECES + 3), 10).to_event(1))
    numpyro.factor("walk", dist.Normal(0, step).log_prob(jnp.diff(beta, 2)).sum())
    with numpyro.plate("rows", len(w)):
        x = true_values(w, mean, spread, error_sd)
        numpyro.sample("y", dist.Normal(spline(beta, x, ends), sigma), obs=y)


class Chains(NamedTuple):
    """`(chains, draws, quantities)`, and the processor time that went on compiling."""

    draws: np.ndarray
    compile_seconds: float


def _sample(
    model: Callable[..., None], arguments: tuple, start: dict, site: str, seed: int, draws: int
) -> Chains:
    """The chains of one unconstrained site, run one after another."""
    kernel = NUTS(model, init_strategy=init_to_value(values=start))
    arguments = tuple(jnp.asarray(a) if isinstance(a, np.ndarray) else a for a in arguments)

    # `MCMC` would compile inside its first chain. This is its loop, compiled beforehand.
    def chain(key: jax.Array) -> jax.Array:
        def transition(state: Any, _: None) -> tuple[Any, jax.Array]:
            state = kernel.sample(state, arguments, {})
            return state, state.z[site].ravel()

        first = kernel.init(key, WARM_UP, model_args=arguments)
        return jax.lax.scan(transition, first, length=WARM_UP + draws)[1][WARM_UP:]

    began = time.process_time()
    keys = jax.random.split(jax.random.PRNGKey(seed), CHAINS)
    compiled = jax.jit(chain).lower(keys[0]).compile()
    compiling = time.process_time() - began
    return Chains(np.stack([jax.block_until_ready(compiled(key)) for key in keys]), compiling)


def logistic(
    w: np.ndarray, y: np.ndarray, z: np.ndarray, error: float, seed: int, draws: int = 500
) -> Chains:
    """The log odds ratio of x, for data on a scale near 1."""
    zeros = np.zeros(1 + z.shape[1])
    start = {"on_x": zeros, "on_y": zeros, "spread": 1.0, "slope": 0.0}
    return _sample(_logistic_model, (w, 1.0 * y, z, error), start, "slope", seed, draws)


def curve(
    w: np.ndarray, y: np.ndarray, error: float, points: np.ndarray, seed: int, draws: int = 1000
) -> Chains:
    """The curve at these points."""
    of_w, of_y = Scaling.of(w), Scaling.of(y)
    w, y, error_sd = of_w.forward(w), of_y.forward(y), float(error / of_w.scale)
    ends = float(w.min()), float(w.max())

    def design(x: np.ndarray) -> np.ndarray:
        return BSpline.design_matrix(x.clip(*ends), knots(ends), 3, extrapolate=True).toarray()

    # The chains start at a spline through the calibrated readings.
    basis, bends = design(w * (1 - error_sd**2)), np.diff(np.eye(PIECES + 3), 2, axis=0)
    beta = np.linalg.solve(basis.T @ basis + bends.T @ bends, basis.T @ y)
    start = {"beta": beta, "step": 0.3, "sigma": np.std(y - basis @ beta), "u": 0 * w}
    start |= {"mean": 0.0, "spread": (1 - error_sd**2) ** 0.5}
    found = _sample(_curve_model, (w, y, error_sd, ends), start, "beta", seed, draws)
    return found._replace(draws=of_y.inverse(found.draws @ design(of_w.forward(points)).T))
