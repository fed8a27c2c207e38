"""A law of x that depends on the size of a row's error bar, and the test of whether it does."""

from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor, nn

from pyro_me.core.part import units_of
from pyro_me.core.search import minimise
from pyro_me.core.vector import VectorLaw
from pyro_me.priors.adaptive import AdaptiveMixture
from pyro_me.priors.base import Prior

KNOTS = (0.005, 0.1, 0.35, 0.65, 0.9, 0.995)  # as quantiles of the bars
STEP_SD = 1.0  # of the change from one knot to the next, in the location and in the log scale
LEVEL = 0.001  # of the test
NEGLIGIBLE = 0.01  # a mean share of w's variance, below which the law of x hardly bears on a fit
_MOST_ROWS = 20_000


def _quantiles(values: Tensor, levels: Tensor) -> Tensor:
    return values.sort().values[(levels * (len(values) - 1)).round().long()]


def _ramps(values: Tensor, knots: Tensor) -> Tensor:
    """Each rises from 0 to 1 between two of the `(..., k)` knots. It is 0 if they coincide."""
    widths = knots.diff()
    rises = (values[..., None] - knots[..., :-1]) / widths.where(widths > 1e-4, torch.inf)
    return rises.clamp(0, 1)


def _log(sd: Tensor) -> Tensor:
    return sd.clamp(min=torch.finfo(sd.dtype).tiny).log()


def _residuals(values: Tensor, design: Tensor, weights: Tensor) -> Tensor:
    """Those of `(rows, k)` values, by weighted least squares."""
    weighted = design.T * weights
    return values - design @ (
        torch.linalg.pinv(weighted @ design, hermitian=True) @ weighted @ values
    )


def _follows_reading(w: Tensor, sd: Tensor) -> bool:
    """Whether the bars were worked out from w, as √w is. They then say nothing that w does not.

    Bars that follow x scatter about any curve in w by at least its slope times the error.
    """
    knots = _quantiles(w, torch.linspace(0, 1, min(21, 2 + len(w) // 10))).unique()
    design = nn.functional.pad(_ramps(w, knots), (0, 1), value=1.0)
    steps = torch.linalg.pinv(design.T @ design, hermitian=True) @ design.T @ sd.log()
    slopes = (steps[:-1] / knots.diff())[torch.bucketize(w, knots[1:-1])]
    scatter = (sd.log() - design @ steps).abs().median() / 0.6745
    return bool(scatter < (slopes * sd).abs().median() / 2)


def tells_of_x(w: Tensor, sd: Tensor, z: Tensor) -> bool:
    """Whether the mean or the variance of x, given z, changes with the error bar.

    It is a score test, with the scores' own covariance so that x need not be normal.

    Args:
        w: `(rows,)` readings of one column, less any bias.
        sd: `(rows,)` their bars. Rows with 0 are left out.
        z: `(rows, q)` standardised exact covariates.
    """
    from scipy.special import chdtrc

    kept = (sd > 0).nonzero()[:, 0]
    kept = kept[:: 1 + len(kept) // _MOST_ROWS]
    if len(kept) < 2 or not (unit := w[kept].std()) > 0:
        return False
    w, sd = (w[kept] - w[kept].mean()) / unit, sd[kept] / unit
    features = _ramps(sd.log(), _quantiles(sd.log(), torch.tensor(KNOTS)))
    if not (features := features[:, features.any(0)]).numel():
        return False
    design, weights = nn.functional.pad(z[kept], (0, 1), value=1.0), torch.ones_like(w)
    for _ in range(5):
        gaps = _residuals(w[:, None], design, weights)[:, 0]
        excess = gaps.square() - sd.square()
        variance = (weights.square() @ excess / weights.square().sum()).clamp(min=1e-3)
        weights = 1 / (variance + sd.square())
    if (weights * sd.square()).mean() < NEGLIGIBLE:
        return False
    of_mean = _residuals(features, design, weights) * (weights * gaps)[:, None]
    of_variance = _residuals(features, design[:, -1:], weights.square())
    scores = torch.cat(
        [of_mean, of_variance * (weights.square() * (excess - variance))[:, None]], 1
    )
    total, inverse = scores.sum(0), torch.linalg.pinv(scores.T @ scores, 1e-10, hermitian=True)
    if chdtrc(len(total), float(total @ inverse @ total)) > LEVEL:
        return False
    return not _follows_reading(w, sd)


class _Moved(VectorLaw):
    """The law of loc + scale · u, for u from `law` and a loc and a scale of shape `(rows, d)`."""

    support = constraints.real_vector

    def __init__(self, law: Any, loc: Tensor, scale: Tensor) -> None:
        self.law, self.loc, self.scale = law, loc, scale
        super().__init__(loc.shape[-1], loc)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        drawn = self.law.expand(self.batch_shape).sample(sample_shape)
        return (self.loc + self.scale * drawn).detach()

    def _log_density(self, value: Tensor) -> Tensor:
        return self.law.log_prob((value - self.loc) / self.scale) - self.scale.log().sum(-1)


class GivenErrorSize(Prior):
    """x = m(s) + τ(s) · u, where s is the row's error sd and u has the default law, given z.

    m and log τ are broken lines in log s, level beyond the bars that were seen. `me.fit` chooses
    this law where the data show such a dependence. In your own model, call it on z followed by the
    sds, `(rows, context)`.

    Args:
        dim: The number of columns of x.
        components: As for `AdaptiveMixture`, as is `grow`.
        context: The number of columns of z, plus `dim`. By default there is no z.

    Example:
        >>> GivenErrorSize()(torch.tensor([[0.1], [0.5]])).sample().shape
        torch.Size([2, 1])
    """

    knots: Tensor
    means: Tensor
    units: Tensor

    def __init__(
        self, dim: int = 1, components: int = 1, context: int | None = None, grow: bool = True
    ) -> None:
        super().__init__(dim, dim if context is None else context)
        self.base = AdaptiveMixture(dim, components, self.context - dim, grow)
        # For m and for log τ: a step between each pair of knots, and one for exact entries.
        self.steps = nn.Parameter(torch.zeros(2, dim, len(KNOTS)))
        self.register_buffer("knots", torch.zeros(dim, len(KNOTS)))
        self.register_buffer("means", torch.zeros(dim, len(KNOTS)))
        self.register_buffer("units", torch.stack([torch.zeros(dim), torch.ones(dim)]))

    def _features(self, sd: Tensor) -> Tensor:
        exact = (sd == 0).to(sd)[..., None]
        return torch.cat([_ramps(_log(sd), self.knots), exact], -1) - self.means

    def frame(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The loc and the scale that take u to x, each `(rows, dim)`."""
        features = self._features(z[..., -self.dim :])
        shift, log_scale = ((features * steps).sum(-1) for steps in self.steps.unbind())
        scale, (centre, spread) = log_scale.exp(), self.units
        return centre * (1 - scale) + spread * shift, scale

    def _exact(self, z: Tensor) -> Tensor | None:
        return z[..., : -self.dim] if self.context > self.dim else None

    def forward(self, z: Tensor | None = None) -> _Moved:
        if z is None or z.shape[-1:] != (self.context,):
            raise ValueError(
                f"GivenErrorSize needs each row's error sd, after any z: call it on a tensor of "
                f"shape (rows, {self.context}), such as prior(sd[:, None])."
            )
        return _Moved(self.base(self._exact(z)), *self.frame(z))

    @torch.no_grad()
    def _begin(self, w: Tensor, variance: Tensor, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Fit m and τ as if u were normal, and give what the base starts from."""
        self.to(w).context, self.units = z.shape[1], units_of(w)
        sd, exact = z[:, -self.dim :], z[:, : -self.dim]
        for knots, bars in zip(self.knots, sd.T, strict=True):
            knots.copy_(_quantiles(bars[bars > 0].log(), torch.tensor(KNOTS)) if bars.any() else 0)
        self.means.zero_()
        self.means.copy_(self._features(sd).mean(0))
        some, units = slice(None, None, 1 + len(w) // _MOST_ROWS), units_of(exact)
        design = nn.functional.pad((exact[some] - units[0]) / units[1], (0, 1), value=1.0).double()
        values = ((w - self.units[0]) / self.units[1])[some].double()
        noise = (variance / self.units[1].square()).expand_as(w)[some].double()
        features, sizes = self._features(sd[some]).double(), [self.steps.numel(), self.dim]

        def misfit(vector: Tensor) -> Tensor:
            steps, log_sd, slopes = vector.split([*sizes, len(vector) - sum(sizes)])
            shift, log_scale = ((features * each).sum(-1) for each in steps.view_as(self.steps))
            gaps = values - shift - log_scale.exp() * (design @ slopes.view(-1, self.dim))
            total = (2 * (log_scale + log_sd)).exp() + noise
            prior = (steps / STEP_SD).square().sum() + log_sd.square().sum()
            return ((gaps.square() / total + total.log()).sum() + prior) / (2 * len(values))

        start = design.new_zeros(sum(sizes) + design.shape[1] * self.dim)
        best = minimise(misfit, start, evaluations=100, reach=3.0)[0]
        self.steps.copy_(best[: sizes[0]].view_as(self.steps))
        loc, scale = self.frame(z)
        return (w - loc) / scale, variance / scale.square(), exact

    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        self.base.restart_in_standard_units()
        self.base.prepare(*self._begin(w, error_variance, z), loc, scale)

    def start(self, w: Tensor, error_variance: Tensor, z: Tensor) -> None:
        self.base.start(*self._begin(w, error_variance, z))

    def needs_a_start(self, w: Tensor, z: Tensor) -> bool:
        return not self.started

    def refit(self, x: Tensor, log_weights: Tensor, z: Tensor | None, trained: bool) -> bool:
        assert z is not None
        with torch.no_grad():
            loc, scale = self.frame(z)
        return self.base.refit((x - loc) / scale, log_weights, self._exact(z), trained)

    def penalty(self) -> Tensor:
        return self.base.penalty() + (self.steps / STEP_SD).square().sum() / 2

    def learning_rates(self) -> dict[Tensor, float]:
        return self.base.learning_rates()

    def options(self) -> dict[str, Any]:
        return self.base.options() | {"context": self.context}
