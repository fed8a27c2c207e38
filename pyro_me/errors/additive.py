"""An additive error with any distribution."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, MixtureSameFamily

from pyro_me.core.distributions import bounds_of, describe, map_parameters, rebuild, under
from pyro_me.errors.arguments import as_columns, as_tensor, lay_out, require, row_index
from pyro_me.errors.base import IMPOSSIBLE, ErrorDistribution, ErrorLaw, State

_IQR_OF_NORMAL = 1.349


class Additive(ErrorLaw):
    """Any additive error: w = x + u, u ~ `distribution`. A distribution as `error` means this.

    The error need not have mean zero. Outside a bounded support the log density is very negative
    but finite, so that training can find its way back.

    Args:
        distribution: A continuous Pyro or torch distribution, in the units of w. A scalar one
            has a batch shaped as the sd of `Normal`; one with event shape (d,) has the batch
            shape () or (n,).

    Example:
        >>> from pyro.distributions import Uniform
        >>> Additive(Uniform(0.0, 1.0)).center(torch.tensor([[3.0]]))
        tensor([[2.5000]])
    """

    # w = x + unit · u, which is how the law follows a change of units.
    _axes: ClassVar[dict[str, int]] = {"unit": 1}

    def __init__(self, distribution: Distribution) -> None:
        if not isinstance(distribution, Distribution):
            raise TypeError(
                "Additive takes a Pyro or torch distribution of the error, such as "
                f"Uniform(-0.5, 0.5), not {distribution!r:.60}."
            )
        try:
            continuous = bounds_of(distribution) and len(distribution.event_shape) <= 1
        except ValueError:
            continuous = False
        if not continuous:
            raise ValueError(
                "error must be a continuous distribution of a number or a vector, on a line, an "
                f"interval or a box, and this {type(distribution).__name__} is not. For rounding, "
                "use a Uniform."
            )
        super().__init__(unit=torch.ones((), dtype=torch.float64))
        self.distribution: Any = distribution

    def conform(self, rows: int, d: int) -> Self:
        if self._d is not None:
            return super().conform(rows, d)
        batch, event = tuple(self.distribution.batch_shape), tuple(self.distribution.event_shape)
        if event and (event != (d,) or batch not in ((), (1,), (rows,))):
            raise ValueError(
                f"error's distribution has batch shape {batch} and event shape {event}, but w has "
                f"{rows:,} rows and {d} column(s). Give event shape ({d},), with batch shape () "
                f"or ({rows},)."
            )
        if not event:
            batch = lay_out(batch, "error's distribution", 1, rows, d)
        law = self._copy(_d=d, _rows=batch[0] if batch else 1)
        if law._rows != 1:
            law.distribution = self.distribution.expand(self.distribution.batch_shape)
        return law._with(unit=self._given["unit"].expand(1, d))

    @property
    def per_row(self) -> bool:
        return bool(self.distribution.batch_shape) and self._conformed()._rows != 1

    def __getitem__(self, index: Any) -> Self:
        law = super().__getitem__(index)
        if law is self:
            return self
        rows = row_index(index)
        law.distribution = map_parameters(self.distribution, lambda value: value[rows])
        if law.distribution is None:
            raise TypeError(
                f"error's {type(self.distribution).__name__} differs from row to row, and cannot "
                "be split into batches of rows. Use a standard family of torch or Pyro, or one "
                "distribution for all rows."
            )
        return law

    def to(self, dtype: torch.dtype | None = None, device: Any = None) -> Self:
        law = super().to(dtype, device)
        # The distribution stays in the user's units, so it never loses precision.
        wide = dtype if dtype == torch.float64 else None
        moved = map_parameters(self.distribution, lambda value: value.to(device, wide))
        if moved is not None:
            law.distribution = moved
            if self._d is not None:
                law._probe = self._probe.to(device, wide)
        return law

    def center(self, w: Tensor) -> Tensor:
        w = as_columns(w)
        return w - self._like(w)._derived["bias"]

    def bounds(self, w: Tensor) -> tuple[Tensor, Tensor] | None:
        w = as_columns(w)
        derived = self._like(w)._derived
        return (w - derived["most"], w - derived["least"]) if "most" in derived else None

    def scaled(self, factor: float) -> Self:
        if factor == 0:
            raise ValueError("factor must be positive for this law. For no error, use error=0.")
        return super().scaled(factor)

    def floored(self, floor: Any) -> Self:
        return self

    def state(self) -> State:
        saved, tensors = super().state()
        saved["distribution"], inner = describe(self.distribution)
        return saved, tensors | {f"distribution.{name}": value for name, value in inner.items()}

    def arguments(self) -> dict[str, tuple[Any, int]]:
        return {}

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        return self

    def __repr__(self) -> str:
        return f"Additive({self.distribution})"

    @classmethod
    def _restore(cls, saved: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        law = cls(rebuild(saved["distribution"], under("distribution.", tensors)))
        return law._copy(_d=saved["d"], _rows=saved["rows"])._with(unit=tensors["unit"])

    def _rescale(self, factor: Any) -> dict[str, Tensor]:
        return {"unit": as_tensor(self._given["unit"], "unit") * factor}

    def _derive(self) -> dict[str, Tensor]:
        mean, sd, correlation = _moments(self.distribution)
        self._probe = torch.zeros((), dtype=mean.dtype, device=mean.device)
        unit = self._given["unit"].to(mean.device)
        bias, sd = (value.reshape(self._rows, -1).to(unit) * unit for value in (mean, sd))
        require(sd > 0, "error's distribution has no spread", "For exact entries use an sd of 0.")
        derived = {"bias": bias, "sd": sd}
        ends = [end.reshape(self._rows, -1).to(unit) * unit for end in bounds_of(self.distribution)]
        if any(end.isfinite().any() for end in ends):
            derived |= {"least": ends[0], "most": ends[1]}
        if correlation is not None:
            derived["cov"] = sd[:, :, None] * correlation.to(sd) * sd[:, None, :]
        return derived

    def _distribution(self, x: Tensor) -> ErrorDistribution:
        return ErrorDistribution(self, x, self.distribution.has_rsample)

    @property
    def _runs_down_rows(self) -> bool:
        """Whether the batch is (rows,) of scalars, and so lacks an axis for the one column."""
        noise = self.distribution
        return self._d == 1 and not noise.event_shape and len(noise.batch_shape) == 1

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor:
        unit, error = self._given["unit"], w - x
        u = (error / unit).to(self._probe)
        density = _safe_log_prob(self.distribution, u[..., 0] if self._runs_down_rows else u).to(x)
        if not (self._runs_down_rows or self.distribution.event_shape):
            density = density.sum(-1)
        # Outside the support, a gentle slope leads back to it.
        distance = ((error - self._derived["bias"]) / self._derived["sd"]).abs().sum(-1)
        return density - (density < IMPOSSIBLE / 2) * distance - unit.log().sum()

    def _log_tails(self, w: Tensor, x: Tensor, side: Tensor) -> Tensor:
        u = ((w - x) / self._given["unit"]).to(self._probe)
        low, high = (bound.to(u) for bound in bounds_of(self.distribution))
        u = (u[..., 0] if self._runs_down_rows else u).clamp(low, high)
        try:
            below = self.distribution.cdf(u).reshape(torch.broadcast_shapes(w.shape, x.shape))
        except (NotImplementedError, RuntimeError):
            return super()._log_tails(w, x, side)
        return below.where(side < 0, 1 - below).clamp(min=1e-30).log().to(x)

    def _draw(self, x: Tensor) -> Tensor:
        lacks_columns = self._runs_down_rows or self.distribution.event_shape
        noise = self.distribution.expand(x.shape[:-1] if lacks_columns else x.shape)
        u = noise.rsample() if noise.has_rsample else noise.sample()
        return x + self._given["unit"] * u.reshape(x.shape).to(x)

    def _mean(self, x: Tensor) -> Tensor:
        return x + self._derived["bias"]


def _draws_of(noise: Any, count: int) -> Tensor:
    """The same draws at every call, leaving the caller's random state alone."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return noise.sample((count,))


def _moments(noise: Any) -> tuple[Tensor, Tensor, Tensor | None]:
    """The mean, the sd, and the correlations within an event if it may have any.

    What the distribution does not state, or has no finite value for, is estimated from draws
    with their far tails clipped.
    """
    mean, variance = _stated(noise, "mean"), _stated(noise, "variance")
    joint = bool(noise.event_shape) and not isinstance(noise, Independent)
    cov = _stated(noise, "covariance_matrix") if joint else None
    if mean is None or variance is None or (joint and cov is None):
        size = max((noise.batch_shape + noise.event_shape).numel(), 1)
        draws = _draws_of(noise, min(max(4_000_000 // size, 32), 8192)).sort(0)
        low, middle, high = (draws.values[len(draws.values) * k // 4] for k in (1, 2, 3))
        reach = 5 * (high - low) / _IQR_OF_NORMAL
        clipped = draws.values.clamp(middle - reach, middle + reach)
        mean = clipped.mean(0) if mean is None else mean
        variance = clipped.var(0) if variance is None else variance
        if joint and cov is None:
            centred = torch.empty_like(clipped).scatter(0, draws.indices, clipped) - clipped.mean(0)
            cov = torch.einsum("k...i,k...j->...ij", centred, centred)
    if cov is None:
        return mean, variance.sqrt(), None
    sd = cov.diagonal(dim1=-2, dim2=-1).sqrt()
    return mean, variance.sqrt(), cov / (sd[..., :, None] * sd[..., None, :])


def _safe_log_prob(noise: Any, value: Tensor) -> Tensor:
    """`noise.log_prob(value)`, but `IMPOSSIBLE` outside the support, with finite gradients."""
    if isinstance(noise, Independent):
        density = _safe_log_prob(noise.base_dist, value)
        axes = noise.reinterpreted_batch_ndims
        return density.sum(tuple(range(-axes, 0))) if axes else density
    events = len(noise.event_shape)
    if isinstance(noise, MixtureSameFamily):
        # Each component has its own support.
        parts = _safe_log_prob(noise.component_distribution, value.unsqueeze(-1 - events))
        return (parts + noise.mixture_distribution.logits).logsumexp(-1)
    low, high = (bound.to(value) for bound in bounds_of(noise))
    # The edges count as outside: a density may be zero or infinite there, and its gradient NaN.
    inside = (low < value) & (value < high)
    inner = torch.where(low.isfinite(), low + low.abs() + 1, (high - high.abs() - 1).nan_to_num(0))
    inner = torch.where((high - low).isfinite(), (low + high) / 2, inner)
    density = noise.log_prob(torch.where(inside, value, inner))
    possible = (inside.all(-1) if events else inside) & density.isfinite()
    return torch.where(possible, density, IMPOSSIBLE)


def _stated(noise: Any, name: str) -> Tensor | None:
    try:
        value = getattr(noise, name)
    except (NotImplementedError, AttributeError):
        return None
    with suppress(RuntimeError):  # under `vmap` it cannot be looked at, and was on an earlier run
        return value if value.isfinite().all() else None
    return value
