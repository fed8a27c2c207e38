"""The parametric bootstrap: refits to data simulated from a fit, and bands from their scatter."""

from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import assign
from pyro_me.guides import AutoEncoder
from pyro_me.model.regression import RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.regression import curves
from pyro_me.regression.state import program_of
from pyro_me.training import engine
from pyro_me.training.plan import Plan

# A replicate starts at the fit, so it takes this share of the fit's steps. With too few it would
# stay near its start, and the bands would be too narrow.
SHARE, FEWEST_STEPS = 1 / 3, 60
_REDRAWS = 200


@dataclass(frozen=True, eq=False)
class Generator:
    """A fit taken as the truth.

    Attributes:
        model: The trained model.
        guide: Its guide.
        rows: The training rows, whose z, error sizes and known quantities every replicate keeps.
        plan: How the fit was trained, with the steps that it took.
        x: The true values to hold fixed, one for each reading; or None to draw them.
        errors: Posterior draws of the error law's unknowns, `(draws, size)`; None if it has none.
    """

    model: RegressionModel
    guide: AutoEncoder
    rows: Rows
    plan: Plan
    x: Tensor | None
    errors: Tensor | None = None

    @torch.no_grad()
    def simulate(self) -> Rows:
        """The rows with a fresh w and y. Under a Berkson error w is the design, and stays."""
        rows, own = self.rows, self.rows.measured()
        error = self.model.measuring(own.error)
        each: Any = rows.subjects.index if rows.subjects else slice(None)
        if error.berkson:
            w = own.w
            x = self._possible(lambda: self._keeping_exact(error(w).sample(), w))
        else:
            x = self._from_prior() if self.x is None else self.x
            for j in error.assigned:
                x[:, j, None] = error.of_columns([j])(own.w[:, j, None]).sample()
            w, error = error.redrawn(x, own.w)
            rows = replace(rows, error=error[each] if error.per_row else rows.error)
        if (imputation := self.model.imputation) is not None:
            first = rows.subjects.first if rows.subjects else each
            z = imputation.redrawn(x, rows.z[first])[each].where(imputation.complete == 0, rows.z)
            rows = replace(rows, z=z)
        # Through the same table of f as training uses, so that the two agree far out too.
        with self.model.approximated():
            rows = replace(rows, w=w[each])
            fresh = self.model.simulate(x, **replace(rows, z_absent=None).arguments())
        z = rows.z if rows.z_absent is None else rows.z.masked_fill(rows.z_absent, 0.0)
        return replace(rows, y=fresh.pop("y"), z=z, known=rows.known | fresh)

    def reweighted(self) -> Rows:
        """A survey's own rows, with a random factor on the weights of each sampling unit.

        Data from the model would lack what the weights are for: that selection follows the data.
        """
        rows, clusters = self.rows, self.rows.sampling_units()
        assert clusters is not None and rows.weights is not None
        factors = rows.weights.new_empty(clusters.count).exponential_().clamp(min=1e-6)
        factors = (factors / factors.mean())[clusters.index]
        return replace(
            rows, weights=rows.weights * factors[rows.subjects.index if rows.subjects else ...]
        )

    def _keeping_exact(self, drawn: Tensor, given: Tensor) -> Tensor:
        exact = self.rows.measured().error.exact
        return drawn if exact is None else drawn.where(~exact, given)

    def _from_prior(self) -> Tensor:
        """A draw of each row's x given its z."""
        model, rows = self.model, self.rows.measured()
        assert model.prior is not None
        prior = model.prior(model.given(rows.w, rows.z, rows.error)).expand((len(rows),))
        return self._possible(prior.sample)

    def _possible(self, draw: Callable[[], Tensor]) -> Tensor:
        """A draw of x, among the values that the error law and the curve allow."""
        model, rows, x = self.model, self.rows, draw()
        rows = rows[rows.subjects.first] if rows.subjects else rows
        lower = -torch.inf if rows.error.lower is None or rows.error.berkson else rows.error.lower
        for _ in range(_REDRAWS):
            allowed = (x > lower).all(1, keepdim=True)
            if model.is_restricted:
                allowed &= model.predictor(x, rows.z).isfinite()[:, None]
            if allowed.all():
                return x
            x = x.where(allowed, draw())
        # There is next to no mass there for these rows, and their own w is the best guess.
        return x.where(allowed, rows.w)

    def replicate(self, seed: int) -> RegressionModel:
        """A copy of the model, trained on from where it stands on one simulated data set."""
        with isolated(seed):
            rows = self.simulate() if self.rows.weights is None else self.reweighted()
            plan = self.plan.given(len(rows), max(FEWEST_STEPS, round(SHARE * self.plan.steps)))
            model, guide = deepcopy((self.model, self.guide))
            # The data came from the estimated law; their analyst would have estimated another.
            if self.errors is None:
                rows = replace(rows, error=rows.error.resampled(np.random.default_rng(seed)))
            else:
                drawn = self.errors[int(torch.randint(len(self.errors), ()))]
                assign([*model.errors.requires_grad_(False).parameters()], drawn)
            trained = engine.train(program_of(model, rows), guide, plan)
        if not trained.history.finished:
            raise KeyboardInterrupt
        return model


def reach(sizes: Tensor, level: float) -> Tensor:
    """What a further draw stays below with probability `level`, given `(replicates, ...)` draws.

    That is the order statistic of rank `level · (replicates + 1)`, or at most the largest.
    """
    count = len(sizes)
    rank = min(max(level * (count + 1), 1), count) - 1
    ordered, below = sizes.sort(0).values, int(rank)
    return ordered[below].lerp(ordered[min(below + 1, count - 1)], rank - below)


@torch.no_grad()
def band(
    model: RegressionModel,
    replicates: Sequence[RegressionModel],
    x: Tensor,
    z: Tensor,
    *,
    level: float,
    simultaneous: bool,
    derivative: bool,
) -> tuple[Tensor, Tensor]:
    """The estimate ± how far `level` of the replicates stray from it, as in `Fit.band`.

    Distances are from the estimate, not from the replicates' mean, so the bias of smoothing
    widens the band. A simultaneous band scales their root mean square until `level` of the
    replicates lie wholly inside.
    """
    value = curves.derivative if derivative else curves.predictor
    count, pieces = len(replicates), []
    largest = x.new_zeros(count)
    for at, given in zip(x.split(curves.CHUNK), z.split(curves.CHUNK), strict=True):
        estimate = value(model, at, given)
        gaps = torch.stack([value(each, at, given) - estimate for each in replicates]).abs()
        total = gaps.square().sum(0)
        pieces.append((estimate, reach(gaps, level), (total / count).sqrt()))
        if simultaneous and len(at):
            # The truth has no part in the scale that it is judged by, so neither has a replicate.
            others = ((total - gaps.square()) / (count - 1)).clamp(min=1e-300).sqrt()
            largest = largest.maximum((gaps / others).flatten(1).amax(1))
    centre, half, scale = map(torch.cat, zip(*pieces, strict=True))
    return curves.ends(model, centre, half.maximum(reach(largest, level) * scale), derivative)
