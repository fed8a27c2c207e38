"""A curve that can only rise, or only fall."""

from typing import Any

import torch
from torch import Tensor, nn

from pyro_me.core.checks import count, look_up
from pyro_me.networks.basis import Basis
from pyro_me.networks.inducing import octaves

WIDTH = 24
# The slope is UNIT · softplus(g)², in standard units. A priori g is a constant plus a Matérn 3/2
# process whose length scale is a share of the range. Slopes from 0 to about 5 are then plausible.
UNIT, CONSTANT_SD, PROCESS_SD, LENGTH = 0.1, 2.5, 2.5, 0.25
KNEE = 2.0  # in sds of x, beyond which the knots thin out
TRIMMED = 0.005


class Monotone(Basis):
    """A smooth monotone curve, from `(..., 1)` to `(..., 1)`: the integral of a positive slope.

    The slope is a positive function of a Gaussian process, which is held at evenly spaced knots.
    So the curve is monotone whatever its weights are. It is not linear in them, and its `features`
    are its derivatives by them.

    Args:
        direction: `"increasing"` or `"decreasing"`.
        width: The number of knots.
        intercept: Whether it has a level of its own. If not, it is 0 at the middle of x.

    Example:
        >>> values = Monotone("decreasing")(torch.linspace(-3, 3, 9)[:, None])
        >>> bool((values.diff(dim=0) < 0).all())
        True
    """

    linearised = False
    centre: Tensor
    spread: Tensor
    ends: Tensor
    covariance_root: Tensor

    def __init__(
        self, direction: str = "increasing", width: int = WIDTH, intercept: bool = True
    ) -> None:
        super().__init__(1, count("width", width, low=2) + bool(intercept))
        self.sign = look_up("direction", direction, {"increasing": 1.0, "decreasing": -1.0})
        self.direction, self.knots, self.intercept = direction, width, bool(intercept)
        places = torch.linspace(0, 1, width, dtype=torch.float64)
        r = 3**0.5 * (places[:, None] - places).abs() / LENGTH
        root = torch.linalg.cholesky(CONSTANT_SD**2 + PROCESS_SD**2 * (1 + r) * (-r).exp())
        self.register_buffer("covariance_root", root.to(self.weights.dtype))
        self.register_buffer("centre", torch.zeros(()))
        self.register_buffer("spread", torch.ones(()))
        self.register_buffer("ends", torch.tensor([-2.0, 2.0]))

    @torch.no_grad()
    def prepare(self, x: Tensor, margin: Tensor, error_sd: Tensor | float = 0.0) -> None:
        """Only rounded figures are kept, so that no row can be read from a file."""
        x = x[:: 1 + len(x) // 100_000, 0]
        self.to(x).spread.copy_(octaves(x.std(correction=0).clamp(min=torch.finfo(x.dtype).tiny)))
        self.centre.copy_((4 * x.mean() / self.spread).round() * self.spread / 4)
        low, high = 8 * self._warped(x).quantile(x.new_tensor([TRIMMED, 1 - TRIMMED]))
        self.ends.copy_(torch.stack([low.floor(), high.floor() + 1]) / 8)
        self.weights.zero_()

    def _warped(self, x: Tensor) -> Tensor:
        return KNEE * torch.asinh((x - self.centre) / (KNEE * self.spread))

    def _integral(self, x: Tensor, slopes: Tensor) -> Tensor:
        """From the centre to x `(points,)`, of each column of `(knots, columns)` slopes.

        They are linear between the knots, and constant beyond them.
        """
        low, high = self.ends.to(x)
        step = (high - low) / (self.knots - 1)
        place = (nn.functional.pad(self._warped(x), (0, 1)) - low) / step
        within = place.clamp(0, self.knots - 1)
        cell = within.detach().nan_to_num().floor().clamp(max=self.knots - 2)
        before, rise = slopes[:-1], slopes.diff(dim=0)
        reached = (before + rise / 2).cumsum(0) - (before + rise / 2)
        reached, before, rise = (
            each.index_select(0, cell.long()) for each in (reached, before, rise)
        )
        share, beyond = (within - cell)[:, None], (place - within)[:, None]
        total = reached + share * (before + rise * share / 2) + beyond * (before + rise * share)
        return self.sign * step * (total[:-1] - total[-1])

    def _process(self, like: Tensor) -> Tensor:
        return self.covariance_root.to(like) @ self.weights[: self.knots].to(like.dtype)

    def _values(self, points: Tensor) -> Tensor:
        slopes = UNIT * nn.functional.softplus(self._process(points)).square()
        values = self._integral(points[:, 0], slopes[:, None])[:, 0]
        return values + self.weights[-1] if self.intercept else values

    def features(self, x: Tensor) -> Tensor:
        process = self._process(x)
        growth = 2 * UNIT * nn.functional.softplus(process) * process.sigmoid()
        found = self._integral(x[:, 0], growth[:, None] * self.covariance_root.to(x))
        return nn.functional.pad(found, (0, int(self.intercept)), value=1.0)

    def options(self) -> dict[str, Any]:
        return {"direction": self.direction, "width": self.knots, "intercept": self.intercept}
