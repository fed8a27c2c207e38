"""The five neural methods of Hu, Ke and Liu, with that paper's settings."""

from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any

import numpy as np
import torch

from pyro_me import priors
from pyro_me.baselines import autoencoder, inputs
from pyro_me.baselines.autoencoder import Decoder, Objective, Settings
from pyro_me.baselines.estimate import Estimate
from pyro_me.core.checks import positive
from pyro_me.core.isolation import isolated
from pyro_me.data import MAX_PARTICLES, Table, choose, whole_number
from pyro_me.errors import Normal
from pyro_me.errors.base import ErrorLaw
from pyro_me.infer import TraceGraph_DReG
from pyro_me.regression.units import EXACT, Units, to_numpy
from pyro_me.regression.validation import admit

MAX_DEPTH = 100
_COUNTS = {
    "depth": (0, MAX_DEPTH),
    "encoder_depth": (0, MAX_DEPTH),
    "epochs": (1, 1_000_000),
    "pretraining": (0, 1_000_000),
    "batch_size": (1, None),
    "seed": (0, None),
}
_NN = ("depth", "penalty", "epochs", "batch_size", "learning_rate", "seed", "progress")
_MJL = (*_NN, "encoder_depth", "encoder_penalty", "pretraining")
_BOUND = (*_MJL, "prior_penalty")


def nnme(
    w: Any, y: Any, error: Any, *, particles: int = 50, prior: Any = None, **options: Any
) -> Estimate:
    """The importance-weighted autoencoder with the doubly reparameterised gradient.

    f and the encoder are ReLU networks with layers of 32. In standard units, f and the prior are
    first fitted as if w had no error. Adam then ascends

        (1/n) Σᵢ log mean_k p(wᵢ, yᵢ, xᵢₖ) / q(xᵢₖ | wᵢ, yᵢ)  -  λ₀‖θ‖² - λ₁‖φ‖² - λ₂‖γ‖²

    in the parameters of f (θ), the encoder q (φ) and the prior (γ). After each epoch, σ² becomes
    the weighted mean of the squared residuals. The defaults are those of the paper's Example 1,
    and take a minute or two on 2,000 rows.

    Args:
        w: The noisy covariates, `(n,)` or `(n, d)`.
        y: The response, `(n,)`.
        error: Standard deviations in any shape, or an additive law without bounds.
        particles: K, the number of draws of each row's x in a step.
        prior: The law of x, as for `me.fit`. The default is 2·t₃ in each standardised column.
        **options: `depth=6` and `encoder_depth=6`, the numbers of hidden layers; `penalty=1e-5`,
            `encoder_penalty=1e-5` and `prior_penalty=0`, which are λ₀, λ₁ and λ₂; `epochs=500`;
            `pretraining=200`, the epochs of the first fit; `batch_size=512`;
            `learning_rate=1e-3`; `seed=0`; and `progress=False`, whether to show a bar.

    Example:
        >>> from pyro_me.datasets import experiment1
        >>> data = experiment1(100)
        >>> fit = nnme(data.w, data.y, error=0.1, particles=5, epochs=3, pretraining=3)
        >>> fit.curve([0.0, 0.5]).shape
        (2,)
    """
    return _by_bound("nnme", w, y, error, "particles", particles, prior, options)


def ga(
    w: Any, y: Any, error: Any, *, particles: int = 50, prior: Any = None, **options: Any
) -> Estimate:
    """`nnme` with the plain gradient, which for the encoder drowns in noise as K grows.

    The arguments are those of `nnme`.
    """
    return _by_bound("ga", w, y, error, "particles", particles, prior, options, dreg=False)


def vae(
    w: Any, y: Any, error: Any, *, draws: int = 50, prior: Any = None, **options: Any
) -> Estimate:
    """The variational autoencoder: a row's bound is the mean of log p / q over L `draws`.

    More draws steady the gradient, which is the plain one, but leave the bound as loose. The other
    arguments are those of `nnme`.
    """
    return _by_bound("vae", w, y, error, "draws", draws, prior, options, alpha=1, dreg=False)


def mjl(w: Any, y: Any, error: Any, **options: Any) -> Estimate:
    """Maximum joint likelihood: log p(w | x) + log p(y | x) at an imputed x = g(w, y).

    The network g can move x until y fits exactly, so σ shrinks and f follows the noise. The
    arguments are those of `nnme`, without the particles and the prior.
    """
    settings, data = _settings("mjl", options, _MJL), _read("mjl", w, y, error)
    return _fit("mjl", *data, settings, autoencoder.joint)


def nn(w: Any, y: Any, error: Any = None, **options: Any) -> Estimate:
    """Penalised least squares of y on w with a ReLU network. It ignores `error`.

    The options are `nnme`'s `depth`, `penalty`, `epochs`, `batch_size`, `learning_rate`, `seed`
    and `progress`.

    Example:
        >>> w = np.linspace(0, 1, 50)
        >>> nn(w, 4 * w, depth=0, epochs=100, learning_rate=0.1).curve([0.5]).round(1)
        array([2.])
    """
    settings, table = _settings("nn", options, _NN), inputs.read_ignoring_error(w, y, error)
    return _fit("nn", table, Normal(0.0).conform(*table.w.shape), settings, None)


def _by_bound(
    method: str,
    w: Any,
    y: Any,
    error: Any,
    argument: str,
    draws: int,
    prior: Any,
    options: dict[str, Any],
    **estimator: Any,
) -> Estimate:
    draws = whole_number(argument, draws, 1, MAX_PARTICLES)
    settings = _settings(method, options, _BOUND) | {argument: draws, "prior": prior}
    objective = autoencoder.bound(TraceGraph_DReG(draws, **estimator))
    return _fit(method, *_read(method, w, y, error), settings, objective)


def _settings(method: str, options: dict[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    """The method's options, checked, with the defaults filled in."""
    for name in options:
        choose(f"An option of {method}", name, names)
    given = asdict(Settings()) | options
    return {name: _checked(name, given[name]) for name in names}


def _checked(name: str, value: Any) -> Any:
    if name in _COUNTS:
        return whole_number(name, value, *_COUNTS[name])
    if name == "progress":
        return choose(name, value, (True, False))
    switched_off = name.endswith("penalty") and isinstance(value, Real) and value == 0
    return 0.0 if switched_off else positive(name, value)


def _read(method: str, w: Any, y: Any, error: Any) -> tuple[Table, ErrorLaw]:
    inputs.require_additive(method, error)
    table, law = admit(w, y, error=error)
    if law.exact is not None or law.bounds(torch.tensor(table.w)) is not None:
        raise ValueError(
            f"error is zero in places or has bounds, but the encoder of {method} may put x "
            "anywhere. Use me.fit, or nn if there is no error at all."
        )
    return table, law


def _fit(
    method: str, table: Table, law: ErrorLaw, given: dict[str, Any], objective: Objective | None
) -> Estimate:
    settings = Settings(**{name: given[name] for name in _BOUND if name in given})
    units = Units.of(table, "real", None, "cpu")
    rows, d = units.rows(table, law), table.w.shape[1]
    with isolated(settings.seed):
        prior = None
        if "prior" in given:
            chosen = given["prior"]
            prior = priors.resolve(priors.StudentT(d, 3, 2) if chosen is None else chosen, d)
            scaling = torch.from_numpy(units.w.loc), torch.from_numpy(units.w.scale)
            prior.to(rows.w).prepare(rows.w, rows.w.new_full((1, d), EXACT**2), rows.z, *scaling)
        model = Decoder(d, settings.depth, prior).to(rows.w)
        if objective is None:
            autoencoder.regress(model, rows, settings, settings.epochs)
        else:
            autoencoder.train(model, rows, settings, objective)
    return Estimate(method, given, table.schema, NetworkCurve(model.network.double(), units))


@dataclass(frozen=True)
class NetworkCurve:
    """A trained float64 network, in the user's units."""

    network: torch.nn.Module
    units: Units

    @torch.no_grad()
    def __call__(self, x: np.ndarray) -> np.ndarray:
        standard = self.network(torch.tensor(self.units.w.forward(x)))
        return self.units.y.inverse(to_numpy(standard[:, 0]))
