"""The law of x for tens to hundreds of columns."""

import warnings
from typing import Any, Self

import torch
from torch import Tensor

from pyro_me.core.checks import count
from pyro_me.core.part import announcing, units_of
from pyro_me.core.tensors import seeded
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.incomplete import variances_of, with_gaps, without_gaps
from pyro_me.errors.reading import as_law
from pyro_me.priors.base import Prior
from pyro_me.priors.factor_analysis import fit_factors
from pyro_me.priors.factor_laws import FactorMixture, FactorPosterior

MOST_ROWS = 50_000
EXACT = 1e-3  # the error that an exact entry gets, so that it has a density, in its column's sds
_FITTED = "logits", "loc", "sd", "axes", "stretch", "slope"
UNFITTED = (
    "This LowRankMixture has not been fitted, so it is a standard normal, and SVI will not move "
    "it. Make it with LowRankMixture(d).fit(w, error), or use me.train."
)


def _readings(w: Any, error: Any) -> tuple[Tensor, ErrorLaw]:
    """A user's w, which may have NaN, and its law."""
    w = w if isinstance(w, Tensor) else torch.tensor(w, dtype=torch.get_default_dtype())
    if w.dim() != 2 or w.isinf().any():
        raise ValueError(f"w must be finite or NaN, and of shape (rows, d), not {tuple(w.shape)}.")
    law = without_gaps(as_law(error), w.isnan()).conform(*w.shape).to(w.dtype, w.device)
    return with_gaps(w, law) if w.isnan().any() else (w, law)


class LowRankMixture(Prior):
    """x ~ Σₖ πₖ N(mₖ + z B, L Lᵀ + diag(ψ)): a mixture of factor analysers with one covariance.

    It is fitted to the readings alone and then held, as y says little of so many columns. The
    numbers of components and factors are chosen by a penalised likelihood. Under normal errors
    p(x | w, z) is exact, so a few particles serve at any width.

    Args:
        dim: The number of columns of x.
        components: The most components.
        rank: The most factors, which are the columns of L.
        context: The number of columns of z. `me.fit` sets it.

    Example:
        >>> import torch
        >>> w = torch.randn(500, 1) + 0.5 * torch.randn(500, 30)
        >>> prior = LowRankMixture(30).fit(w, error=0.3)
        >>> prior.posterior(w[:5], error=0.3).mean.shape
        torch.Size([5, 30])
    """

    logits: Tensor
    loc: Tensor
    sd: Tensor
    axes: Tensor
    stretch: Tensor
    slope: Tensor
    is_fitted: Tensor
    is_truncated: Tensor
    rows: Tensor
    takes_gaps = True

    def __init__(self, dim: int = 1, components: int = 8, rank: int = 64, context: int = 0) -> None:
        super().__init__(dim, context)
        self.components, self.rank = count("components", components), count("rank", rank, low=0)
        shapes = (1,), (1, self.dim), (self.dim,), (self.dim, 0), (0,), (self.context, self.dim)
        for name, shape in zip(_FITTED, shapes, strict=True):
            self.register_buffer(name, torch.full(shape, float(name == "sd")))
        self.register_buffer("is_fitted", torch.tensor(False))
        self.register_buffer("is_truncated", torch.tensor(False))  # the data ask for more factors
        self.register_buffer("rows", torch.tensor(0))  # that it was fitted to

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kw: Any) -> None:
        for name in (name for name in _FITTED if prefix + name in state_dict):
            setattr(self, name, self.sd.new_empty(state_dict[prefix + name].shape))
        super()._load_from_state_dict(state_dict, prefix, *args, **kw)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if announcing() and not self.is_fitted:
            warnings.warn(UNFITTED, stacklevel=2)
        return super().__call__(*args, **kwargs)

    def forward(self, z: Tensor | None = None) -> FactorMixture:
        if z is not None and z.shape[-1:] != (self.context,):
            raise ValueError(
                f"z has shape {tuple(z.shape)}, but this prior has context={self.context}: "
                "pass z as (rows, q) to a prior made with context=q."
            )
        shift = None if z is None or not self.context else z.to(self.slope) @ self.slope
        return FactorMixture(self.logits, self.loc, self.sd, self.axes, self.stretch, shift)

    def fit(self, w: Any, error: Any, z: Tensor | None = None) -> Self:
        """Fit it to readings `(rows, d)`, which may have NaN, and return it. `me.train` does this.

        `error` is their sd, in any shape that `me.true_value` takes.
        """
        w, law = _readings(w, error)
        if w.shape[1] != self.dim:
            raise ValueError(f"w has {w.shape[1]} columns, but this prior has dim={self.dim}.")
        self.start(law.center(w), variances_of(w, law), w[:, :0] if z is None else z)
        return self

    def posterior(self, w: Any, error: Any, z: Tensor | None = None) -> FactorPosterior:
        """The Pyro distribution of each row's x given w and z: where a guide should start."""
        w, law = _readings(w, error)
        variance = variances_of(w, law).maximum((EXACT * self.sd).square())
        return FactorPosterior(self(z), law.center(w), variance)

    def needs_a_start(self, w: Tensor, z: Tensor) -> bool:
        return not self.is_fitted

    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        self.start(w, error_variance, z)

    @torch.no_grad()
    def start(self, w: Tensor, error_variance: Tensor, z: Tensor) -> None:
        every = slice(None, None, -(-len(w) // MOST_ROWS))
        values, variance, z = w[every].double(), error_variance[every].double(), z[every].double()
        weights = 1 / (variance + values.var(0, correction=0) + 1e-300).expand_as(values)
        weights = weights / weights.sum(0).clamp(min=1e-300)
        centre, (of_z, z_sd) = (weights * values).sum(0), units_of(z)
        scale = (weights * (values - centre).square()).sum(0).sqrt()
        scale = scale.where(scale > 0, 1.0)
        with seeded(0):
            standard = (values - centre) / scale, variance / scale.square(), (z - of_z) / z_sd
            law, slope, more = fit_factors(*standard, self.components, self.rank)
        slope = slope * scale / z_sd[:, None]
        loc = centre - of_z @ slope + scale * law.loc
        found = law.logits, loc, scale * law.sd, law.axes, law.stretch, slope
        self.to(w).context = z.shape[1]
        for name, value in zip(_FITTED, found, strict=True):
            setattr(self, name, value.to(w).contiguous())
        self.is_fitted.fill_(True), self.is_truncated.fill_(more), self.rows.fill_(len(values))

    def options(self) -> dict[str, Any]:
        return {**super().options(), "components": self.components, "rank": self.rank}
