"""The marginal likelihood of a curve in one covariate, by quadrature on a grid that all rows share.

    p(wᵢ, yᵢ) = Σₓ p(wᵢ | x) · p(x) p(yᵢ | x) Δx

The first factor never changes. The second is the same for rows of nearly equal y, and so is worked
out once for each bin of y. That makes a gradient some hundred times cheaper than on particles.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_me.errors.base import ErrorLaw

SPACING = 1.2  # of the grid, in sds of the narrowest integrand
FEWEST_POINTS, MOST_POINTS = 64, 512
BIN = 1 / 3  # of y, in sds of its noise. That biases sigma by 0.5%, so many rows get finer bins.
MOST_WORK = 4_000_000  # products of a row and a point, or their worth in densities
DENSITY_COST = 40
UNDERFLOW = -70.0
FINER = 4  # points at which the law of x is taken, for each of the grid's


class Grid:
    """The rows' log likelihood, in two steps: `terms` for one value of the parameters, then `rows`.

    Args:
        densities: From `(m, 1)` x and `(bins, 1)` y to log p(x), and log p(y | x) on the grid.
        x: The grid, `(points,)`.
        of_w: log p(w | x), `(rows, points)`.
        y: `(rows,)`.
        bins: Each row's bin, numbered from 0 with none left out.
    """

    def __init__(
        self,
        densities: Callable[[Tensor, Tensor], tuple[Tensor | None, Tensor]],
        x: Tensor,
        of_w: Tensor,
        y: Tensor,
        bins: Tensor,
    ) -> None:
        step, points = float(x[1] - x[0]), torch.arange(len(x)).to(x)
        finer = torch.arange(2 * FINER * len(x)).to(x) / FINER - len(x) // 2
        self.densities, self.x = densities, (x[0] + step * finer)[:, None]
        self.shares = (1 - (points[:, None] - finer).abs()).relu() / step
        counts = bins.bincount()
        self.y = (y.new_zeros(len(counts)).index_add(0, bins, y) / counts)[:, None]
        # A bin's rows are multiplied together, in groups that are padded to one size.
        size = math.ceil(len(y) / len(counts))
        groups = -(-counts // size)
        self.bins = torch.repeat_interleave(groups)
        order = bins.argsort(stable=True)
        starts = size * (groups.cumsum(0) - groups) - (counts.cumsum(0) - counts)
        self.places = torch.empty_like(order)
        self.places[order] = torch.arange(len(y), device=y.device) + starts[bins[order]]
        top = of_w.amax(1)
        self.heights = top + math.log(step)
        of_w = (of_w - top[:, None]).exp()
        padded = of_w.new_zeros(size * len(self.bins), len(x)).index_put((self.places,), of_w)
        self.of_w = padded.view(-1, size, len(x))
        self.size = len(x) * len(counts)

    @staticmethod
    def may_take(w: Tensor, error: ErrorLaw) -> bool:
        """Whether the rows are few enough, and their errors large enough, whatever the curve."""
        if len(w) * FEWEST_POINTS > MOST_WORK:
            return False
        points = float((w.max() - w.min()) / error.sd(w).quantile(0.01)) / SPACING
        return points <= min(MOST_POINTS, MOST_WORK / len(w)) / 2

    @classmethod
    def of(cls, model: Any, w: Tensor, y: Tensor, error: ErrorLaw, x: Tensor) -> "Grid | None":
        """For a `RegressionModel` whose rows have true values like `(rows, 1)` x.

        None if it would have to be too fine.
        """
        sd = error.sd(w)
        ends = float(x.min() - sd.median()), float(x.max() + sd.median())
        x = x.flatten().sort().values[:: max(1, x.numel() // 1000), None]
        step = 0.01 * float(sd.median())
        eta = model.predictor(x)
        law, slope = model.likelihood(eta, x), (model.predictor(x + step) - eta) / step
        if model.likelihood.response == "real":
            if (noise := model.likelihood.sigma(x)) is None:
                return None
            width = float(noise.min()) * min(BIN, 3 * len(y) ** -0.25)
            bins = (y / width).floor().unique(return_inverse=True)[1]
        else:
            noise, bins = law.variance.rsqrt(), y.unique(return_inverse=True)[1]
        sharpness = (slope / noise).square().quantile(0.95) + sd.quantile(0.01) ** -2
        points = max(FEWEST_POINTS, (ends[1] - ends[0]) * float(sharpness.sqrt()) / SPACING)
        if not points <= min(MOST_POINTS, MOST_WORK / (len(y) + DENSITY_COST * int(bins.max()))):
            return None
        grid = torch.linspace(*ends, round(points)).to(w)
        at = grid[:, None, None].expand(-1, len(w), 1)
        of_w = error(w).log_prob(at) if error.berkson else error(at).log_prob(w)
        features = model.network.features(grid[:, None])

        def densities(x: Tensor, y: Tensor) -> tuple[Tensor | None, Tensor]:
            eta = features @ model.network.weights + model.offset
            of_x = None if error.berkson else model.prior().log_prob(x)
            return of_x, model.likelihood(eta, grid[:, None]).log_prob(y)

        return cls(densities, grid, of_w.T.nan_to_num(-math.inf, neginf=-math.inf), y, bins)

    def terms(self, shared: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The table of p(x) p(y | x), `(bins, points)`; and 0, as there is no other site."""
        of_x, table = self.densities(self.x, self.y)
        if of_x is not None:
            # Each point takes the mass around it, so that a cusp or an edge can move smoothly.
            table = table + (self.shares @ of_x.clamp(min=UNDERFLOW).softmax(0)).log()
        return table.clamp(min=UNDERFLOW).exp(), self.x.new_zeros(())

    def rows(self, tables: Tensor) -> Tensor:
        """Each row's log likelihood `(count, rows)`, from `(count, bins, points)` tables."""
        sums = tables.transpose(0, 1).index_select(0, self.bins) @ self.of_w.mT
        sums = sums.transpose(0, 1).flatten(1).index_select(1, self.places)
        return sums.log() + self.heights
