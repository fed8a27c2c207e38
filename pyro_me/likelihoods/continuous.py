"""Real responses: the regression function plus noise of a learned size."""

import math
from typing import Any, ClassVar

import pyro.distributions as dist
import torch
from torch import Tensor, nn

from pyro_me.core.checks import count, positive
from pyro_me.likelihoods.asymmetric import SplitNoise
from pyro_me.likelihoods.base import Likelihood
from pyro_me.likelihoods.censoring import CensoredNormal, CensoredStudentT, censor_like
from pyro_me.networks.mlp import MLP, squared_norm

# The least σ, in roundings of y, which keeps the density of noise-free data finite.
ROUNDINGS = 16
FLOOR = 1e-4  # what it is before the data are known, and in older files
# For optimisers that move every parameter at one pace: σ has further to go than a weight has.
_PACE = 3.0
# Where σ is held, the least scale of y: a new row may have a y_sd of 0 too.
_LEAST_HELD = 1e-7
# Learned degrees of freedom are above 1, with the prior Gamma(2, rate) of Juárez and Steel (2010).
_DF_RATE = 0.1


class _Noisy(Likelihood):
    """A response with the learned noise σ² = (unit · sinh(3 · noise))² + min(unit, FLOOR)².

    Above `unit`, which is the least σ except in the oldest files, the sinh acts as an exponential.
    σ has the prior 1 / √(σ² + known²): that of the t interval where σ is all the scatter, and flat
    near zero.

    Attributes:
        held: σ, if it is known and not learned.
        known: The typical scatter that `y_sd` and the error in w give y.
    """

    unit: Tensor
    known: Tensor
    held: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.noise = nn.Parameter(torch.tensor(math.asinh(1 / FLOOR) / _PACE))
        self.register_buffer("unit", torch.tensor(FLOOR))
        self.register_buffer("known", torch.zeros(()))
        self.register_buffer("held", None)

    def hold(self, sigma: float) -> None:
        """Take σ to be known. It may be zero."""
        self.held = torch.tensor(sigma, dtype=torch.float64)
        self.noise.requires_grad_(False)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kw: Any) -> None:
        state_dict.setdefault(prefix + "known", torch.zeros(()))
        if prefix + "held" in state_dict:
            self.held = torch.zeros_like(self.unit)
        super()._load_from_state_dict(state_dict, prefix, *args, **kw)

    def _excess(self, x: Tensor | None) -> Tensor:
        return self.unit * torch.sinh(_PACE * self.noise)

    @property
    def _least(self) -> Tensor:
        return self.unit.clamp(max=FLOOR)

    def _scale(self, x: Tensor | None, y_sd: Tensor | float | None = None) -> Tensor:
        if self.held is not None:
            variance = self.held.square() + (0.0 if y_sd is None else y_sd**2)
            return variance.sqrt().clamp(min=_LEAST_HELD)
        variance = self._excess(x).square() + self._least**2
        return (variance if y_sd is None else variance + y_sd**2).sqrt()

    def sigma(self, x: Tensor) -> Tensor:
        return (self._scale(x) if self.held is None else self.held).expand(x.shape[:-1])

    def reported(self) -> dict[str, Tensor]:
        return {"sigma": self.sigma(self.noise.new_zeros(1))}

    def simulate(
        self, eta: Tensor, x: Tensor, y: Tensor, **known: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        draw, known = super().simulate(eta, x, y, **known)
        if "censored" in known:
            draw, known["censored"] = censor_like(draw, y, known["censored"])
        return draw, known

    @torch.no_grad()
    def prepare(self, y: Tensor, d: int, **known: Tensor) -> float:
        y_sd = torch.as_tensor(known.get("y_sd", 0.0)).double()
        total = float(y.var(correction=0))
        start = math.sqrt(max(total - float(y_sd.square().mean()), total / 10, FLOOR**2))
        self.unit.fill_(least := ROUNDINGS * torch.finfo(y.dtype).eps)
        self.noise.fill_(math.asinh(start / least) / _PACE)
        self.known.fill_(y_sd.median())
        return float(y.mean())

    def expect_error(self, variance: float) -> None:
        self.known.copy_((self.known.square() + variance).sqrt())

    def penalty(self) -> Tensor:
        if self.held is not None:
            return super().penalty()
        variance = _Noisy._excess(self, None).square() + self._least**2
        return (self.known.square() / variance).log1p() / 2


class Normal(_Noisy):
    """y ~ N(eta, σ² + y_sd²), with σ learned and `y_sd` known or absent.

    σ starts at 1, and is never below the rounding error of y.

    With `censored`, a row flagged -1 says that the true
    y is at most the value given, +1 that it is at least that, and 0 that it is exact. With
    `y_skew`, the bars are those of `me.errors.Asymmetric`: y_sd (1 - y_skew) and y_sd (1 + y_skew).

    Example:
        >>> law = Normal()(torch.zeros(3), y_sd=torch.tensor(0.75))
        >>> round(law.scale[0].item(), 3)
        1.25
    """

    accepts = ("y_sd", "y_skew", "censored")

    def forward(
        self,
        eta: Tensor,
        x: Tensor | None = None,
        *,
        y_sd: Tensor | float | None = None,
        y_skew: Tensor | None = None,
        censored: Tensor | None = None,
    ) -> dist.TorchDistribution:
        scale = self._scale(x, y_sd)
        if y_skew is not None:
            limits = None if censored is None else CensoredNormal(eta, scale, censored)
            return SplitNoise(eta, self._scale(x).to(eta), y_sd, y_skew, None, limits)
        if censored is None:
            return dist.Normal(eta, scale)
        return CensoredNormal(eta, scale, censored)


class Censored(Normal):
    """`Normal`, insisting on being told which rows are limits."""

    requires: ClassVar[tuple[str, ...]] = ("censored",)


class Heteroscedastic(Normal):
    """y ~ N(eta, σ(x)² + y_sd²), where log σ(x) is a constant plus a small tanh network.

    The network starts at zero and its penalty shrinks it back there. Read σ with `sigma(x)`.

    Args:
        dim: The number of columns of x. `me.fit` sets it.
        hidden: The width of the network's one hidden layer.

    Example:
        >>> Heteroscedastic(dim=2).sigma(torch.zeros(5, 2)).shape
        torch.Size([5])
    """

    def __init__(self, dim: int = 1, hidden: int = 8) -> None:
        super().__init__()
        self.hidden = count("hidden", hidden)
        self._build(count("dim", dim))

    def _build(self, dim: int) -> None:
        self.dim = dim
        self.log_ratio = MLP(dim, (self.hidden,), "tanh").zeroed().to(self.noise)

    def _excess(self, x: Tensor | None) -> Tensor:
        if x is None or x.shape[-1:] != (self.dim,):
            raise ValueError(
                f"Heteroscedastic(dim={self.dim}) needs x of shape (..., rows, {self.dim}): "
                "call likelihood(eta, x), and give dim the number of columns of x."
            )
        return super()._excess(x) * self.log_ratio(x).squeeze(-1).exp()

    def reported(self) -> dict[str, Tensor]:
        return {}  # σ is a function of x

    def prepare(self, y: Tensor, d: int, **known: Tensor) -> float:
        self._build(d)
        return super().prepare(y, d, **known)

    def penalty(self) -> Tensor:
        return super().penalty() + squared_norm(self.log_ratio) / 2

    def learning_rates(self) -> dict[Tensor, float]:
        return dict.fromkeys(self.log_ratio.parameters(), 0.015)

    def options(self) -> dict[str, Any]:
        return {"dim": self.dim, "hidden": self.hidden}


class StudentT(_Noisy):
    """y = eta + √(σ² + y_sd²) · t, for a response with outliers.

    σ is the scale of the t, not its sd: that is σ √(df / (df - 2)), and infinite for df ≤ 2.
    `censored` is as for `Normal`.

    Args:
        df: The degrees of freedom, held fixed. None learns them, under a Gamma(2, 0.1) prior
            above 1.

    Example:
        >>> StudentT(df=5)(torch.zeros(3)).df
        tensor([5., 5., 5.])
    """

    accepts = ("y_sd", "y_skew", "censored")

    def __init__(self, df: float | None = 4) -> None:
        super().__init__()
        if isinstance(df, str):
            raise TypeError(f"df must be a number, or None to learn it, not {df!r}.")
        self.df = None if df is None else positive("df", df)
        if df is None:
            self.log_excess_df = nn.Parameter(torch.tensor(math.log(3.0)))

    def _df(self) -> Any:
        return 1 + self.log_excess_df.exp() if self.df is None else self.df

    def forward(
        self,
        eta: Tensor,
        x: Tensor | None = None,
        *,
        y_sd: Tensor | float | None = None,
        y_skew: Tensor | None = None,
        censored: Tensor | None = None,
    ) -> dist.TorchDistribution:
        df, scale = self._df(), self._scale(x, y_sd)
        limits = None if censored is None else CensoredStudentT(df, eta, scale, censored)
        if y_skew is not None:
            return SplitNoise(eta, self._scale(x).to(eta), y_sd, y_skew, df, limits)
        return dist.StudentT(df, eta, scale) if limits is None else limits

    def reported(self) -> dict[str, Tensor]:
        return super().reported() | ({"df": self._df()} if self.df is None else {})

    def penalty(self) -> Tensor:
        if self.df is not None:
            return super().penalty()
        df = self._df()
        return super().penalty() + _DF_RATE * df - df.log() - self.log_excess_df

    def prepare(self, y: Tensor, d: int, **known: Tensor) -> float:
        # The outliers that this law is for must not set its starting scale.
        middle = y.median()
        reach = 6 * (y - middle).abs().median()
        super().prepare(y.clamp(middle - reach, middle + reach) if reach > 0 else y, d, **known)
        return float(middle)

    def options(self) -> dict[str, Any]:
        return {"df": self.df}
