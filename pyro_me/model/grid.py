"""The marginal likelihood of a curve in one covariate, by quadrature on a grid that all rows share.

    p(wᵢ, yᵢ) = Σₓ p(wᵢ | x) · p(x) p(yᵢ | x) Δx

The first factor never changes. The second is the same for rows of nearly equal y, and so is worked
out once for each bin of y, and rows of nearly equal w and y count as one. That
makes a gradient some hundred times cheaper than on particles.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from pyro_me.errors.base import ErrorLaw

SPACING = 1.2  # of the grid, in sds of the narrowest integrand
FEWEST_POINTS, MOST_POINTS = 64, 1024
BIN = 1 / 3  # of y, in sds of its noise. That biases sigma by 0.5%, so many rows get finer bins.
MOST_WORK = 2**25  # products of a cell and a point, which are held in memory
DENSITY_COST = 40  # in those products
UNDERFLOW = -70.0
FINER = 4  # points at which the law of x is taken, for each of the grid's


def _numbered(values: Tensor) -> Tensor:
    return values.unique(return_inverse=True)[1]


def _means(values: Tensor, groups: Tensor) -> Tensor:
    return (groups.bincount(values.double()) / groups.bincount()).to(values)


class Grid:
    """The rows' log likelihood: `terms` for each value of the parameters, and then `total`.

    Args:
        densities: From `(m, 1)` x and `(bins, 1)` y to log p(x), and log p(y | x) on the grid.
        x: The grid, `(points,)`.
        of_w: log p(w | x), `(cells, points)`.
        y: The mean in each bin, `(bins,)`.
        bins: Each cell's bin, numbered from 0 with none left out.
        rows: How many each cell holds.
    """

    runs = 1

    def __init__(
        self,
        densities: Callable[[Tensor, Tensor], tuple[Tensor | None, Tensor]],
        x: Tensor,
        of_w: Tensor,
        y: Tensor,
        bins: Tensor,
        rows: Tensor,
    ) -> None:
        step = float(x[1] - x[0])
        margin = len(x) // 2  # for the law's mass beyond the grid
        finer = torch.arange(FINER * (len(x) + 2 * margin)).to(x) / FINER - margin
        self.densities, self.x = densities, (x[0] + step * finer)[:, None]
        around = torch.arange(1 - FINER, FINER, device=x.device)
        self.around = FINER * (margin + torch.arange(len(x), device=x.device))[:, None] + around
        self.shares = (1 - around.abs() / FINER).to(x) / step
        counts, self.y, self.rows = bins.bincount(), y[:, None], rows.double()

        # A bin's cells are multiplied together, in groups that are padded to one size.
        size = math.ceil(len(bins) / len(counts))
        groups = -(-counts // size)
        self.bins = torch.repeat_interleave(groups)
        order = bins.argsort(stable=True)
        starts = size * (groups.cumsum(0) - groups) - (counts.cumsum(0) - counts)
        self.places = torch.empty_like(order)
        self.places[order] = torch.arange(len(bins), device=y.device) + starts[bins[order]]
        top = of_w.amax(1)
        self.height = (top.double() + math.log(step)) @ self.rows
        of_w = (of_w - top[:, None]).exp()
        padded = of_w.new_zeros(size * len(self.bins), len(x)).index_put((self.places,), of_w)
        self.of_w = padded.view(-1, size, len(x))
        self.size = len(x) * (len(counts) + len(bins) // DENSITY_COST)

    @classmethod
    @torch.no_grad()
    def of(cls, model: Any, w: Tensor, y: Tensor, error: ErrorLaw, fineness: int) -> "Grid | None":
        """For a `RegressionModel` as it stands; None if it would have to be too fine."""
        sd, centre = error.sd(w).expand_as(w), error.center(w)
        reach = sd * (4 if error.berkson else 2)  # a classical error has spread w beyond x already
        ends, narrow = (float((centre - reach).min()), float((centre + reach).max())), sd.min()
        x = centre.flatten().sort().values[:: max(1, len(w) // 500), None]
        step = 0.01 * float(sd.median())
        eta = model.predictor(x)
        law, slope = model.likelihood(eta, x), (model.predictor(x + step) - eta) / step
        share = min(BIN, 3 * len(y) ** -0.25) / fineness
        if model.likelihood.response == "real":
            if (noise := model.likelihood.sigma(x)) is None:
                return None
            bins = _numbered((y / (share * noise.min())).floor())
        else:
            noise, bins = law.variance.rsqrt(), _numbered(y)
        sharpness = float(((slope / noise).square().quantile(0.95) + narrow**-2).sqrt())
        span = (ends[1] - ends[0]) / SPACING
        if not span / narrow <= MOST_POINTS / 2:
            return None
        points = min(max(FEWEST_POINTS, span * sharpness), MOST_POINTS)

        cells = torch.arange(len(w), device=w.device)
        if not error.per_row:
            of_w = _numbered((w[:, 0] / (share / 2 * narrow)).floor())
            cells = _numbered(of_w * (bins.max() + 1) + bins)
            w = _means(w[:, 0], cells)[:, None]
            error = error[: len(w)]
        points, rows = round(points * fineness), cells.bincount()
        if points * (len(rows) + DENSITY_COST * int(bins.max())) > MOST_WORK * fineness:
            return None
        grid = torch.linspace(*ends, points).to(w)
        at = grid[:, None, None].expand(-1, len(w), 1)
        of_w = error(w).log_prob(at) if error.berkson else error(at).log_prob(w)
        features = model.network.features(grid[:, None])

        def densities(x: Tensor, y: Tensor) -> tuple[Tensor | None, Tensor]:
            eta = features @ model.network.weights + model.offset
            of_x = None if error.berkson else model.prior().log_prob(x)
            return of_x, model.likelihood(eta, grid[:, None]).log_prob(y)

        of_w, own = of_w.T.nan_to_num(-math.inf, neginf=-math.inf), torch.empty_like(rows)
        return cls(densities, grid, of_w, _means(y, bins), own.scatter(0, cells, bins), rows)

    def terms(self, shared: dict[str, Tensor], guarded: bool) -> tuple[Tensor, Tensor]:
        """The table of p(x) p(y | x), `(bins, points)`; and 0, as there is no other site."""
        of_x, table = self.densities(self.x, self.y)
        if of_x is not None:
            # Each point takes the mass around it, so that a cusp or an edge can move smoothly.
            table = table + (of_x.clamp(min=UNDERFLOW).softmax(0)[self.around] @ self.shares).log()
        return table.clamp(min=UNDERFLOW).exp(), self.x.new_zeros(())

    def total(self, tables: Tensor) -> Tensor:
        """The rows' log likelihood `(count,)`, from `(count, bins, points)` tables."""
        sums = tables.transpose(0, 1).index_select(0, self.bins) @ self.of_w.mT
        sums = sums.transpose(0, 1).flatten(1).index_select(1, self.places)
        return sums.log().double() @ self.rows + self.height
