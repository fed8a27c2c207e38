"""Times to an event, with the hazard h(t) = h₀(t) · exp(eta)."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor, nn

from pyro_me.core.checks import count
from pyro_me.likelihoods.base import Likelihood

# A cumulative hazard that overflows at one stray particle would make the whole gradient NaN.
_LOG_LIMIT, _TINY = 40.0, 1e-300
_LOG_SHAPE_SD, _SPLINE_SD, _LEVEL_SD = 2.0, 2.0, 100.0
_MOST_DF, _SEGMENTS = 10, 6  # of the spline; and the straight pieces between two of its knots


Curve = Callable[[Tensor], tuple[Tensor, Tensor]]
Inverse = Callable[[Tensor], Tensor]


class Baseline(NamedTuple):
    """A baseline hazard h₀, in float64.

    Attributes:
        level: A constant.
        curve: From s = log t to log(t · h₀(t)) - level, and the integral of its exponential.
        inverse: From that integral to s.
    """

    level: Tensor
    curve: Curve
    inverse: Inverse

    def at(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """log h₀(t), and the cumulative hazard H₀(t)."""
        height, integral = self.curve(s := times.double().clamp(min=_TINY).log())
        return self.level + height - s, (self.level.exp() * integral).where(times > 0, 0.0)

    def between(self, entry: Tensor, times: Tensor) -> Tensor:
        """H₀(times) - H₀(entry)."""
        return self.at(times)[1] - self.at(entry)[1]

    def time_of(self, cumulative: Tensor) -> Tensor:
        """The inverse of H₀."""
        return self.inverse(cumulative / self.level.exp()).exp()


class EventTime(TorchDistribution):
    """The time of an event, for a row that has been at risk since `entry`.

    A time whose `event` is 0 is scored by the probability of lasting that long. `sample` draws the
    time before any censoring.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.positive

    def __init__(self, baseline: Baseline, eta: Tensor, event: Any, entry: Tensor | None) -> None:
        self.baseline, self.eta, self.event, self.entry = baseline, eta, event, entry
        shapes = (getattr(each, "shape", ()) for each in (eta, event, entry))
        super().__init__(torch.broadcast_shapes(*shapes), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "EventTime":
        return EventTime(self.baseline, self.eta.expand(batch_shape), self.event, self.entry)

    def log_prob(self, value: Tensor) -> Tensor:
        log_hazard, cumulative = self.baseline.at(value)
        if self.entry is not None:
            cumulative = cumulative - self.baseline.at(self.entry)[1]
        eta, log_exposure = self.eta, cumulative.clamp(min=_TINY).log().to(self.eta)
        expected = (eta + log_exposure).clamp(max=_LOG_LIMIT).exp()
        return self.event * (eta + log_hazard.to(eta)) - expected

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        eta, limits = (
            self.eta.double().expand(self.shape(sample_shape)),
            torch.finfo(self.eta.dtype),
        )
        before = 0.0 if self.entry is None else self.baseline.at(self.entry)[1]
        times = self.baseline.time_of(before + torch.empty_like(eta).exponential_() / eta.exp())
        return times.clamp(limits.tiny, limits.max).to(self.eta)


def _censoring_times(y: Tensor, event: Tensor, entry: Tensor) -> Tensor:
    """When each row would have been censored: as it was, or else by a draw beyond its event.

    Draws are from the reverse Kaplan-Meier estimate of the length of follow-up (Davison and
    Hinkley, 1997, algorithm 7.3), which ends at the longest that was seen.
    """
    lengths, order = (y - entry).double().sort()
    at_risk = torch.arange(len(y), 0, -1).to(lengths)
    fallen = -((event[order] - 1) / at_risk).log1p().cumsum(0)  # minus the log of the estimate
    drawn = torch.searchsorted(fallen, fallen + torch.empty_like(fallen).exponential_())
    longer = lengths[drawn.clamp(max=len(y) - 1)][order.argsort()]
    return (entry + longer.to(y)).maximum(y).where(event == 1, y)


class Hazard(Likelihood):
    """What the proportional hazards models share. Times are in the user's units.

    A subclass gives log(t · h₀(t)) as a function of s = log t, less a constant. That constant is
    set once, so that eta = 0 expects as many events as there were; f learns the rest of the level.

    Attributes:
        span: The earliest entry and the last time.
        level: An addition to that constant, learned only beside a curve with no level of its own.
    """

    response = "time"
    accepts = ("event", "entry")
    requires = ("event",)
    ratio = "hazard ratio"
    span: Tensor
    constant: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.level = nn.Parameter(torch.zeros(()), requires_grad=False)
        self.register_buffer("constant", torch.zeros(()))
        self.register_buffer("span", torch.zeros(2))

    def _start(self, log_events: Tensor, log_span: tuple[float, float]) -> None:
        """Size and start the parameters, given the times of the events and the range of all."""
        raise NotImplementedError

    def _shape(self) -> tuple[Curve, Inverse]:
        """Those of a `Baseline`."""
        raise NotImplementedError

    def baseline(self) -> Baseline:
        """The baseline hazard under the parameters as they stand."""
        return Baseline((self.constant + self.level).double(), *self._shape())

    def forward(
        self,
        eta: Tensor,
        x: Tensor | None = None,
        *,
        event: Tensor | float = 1.0,
        entry: Tensor | None = None,
    ) -> EventTime:
        return EventTime(self.baseline(), eta, event, entry)

    @torch.no_grad()
    def prepare(self, y: Tensor, d: int, **known: Tensor) -> float:
        entry = known.get("entry", torch.zeros_like(y))
        events = y[torch.as_tensor(known.get("event", 1)).expand_as(y) == 1].double().log()
        if len(events.unique()) < 2:
            raise ValueError(
                "These rows have events at fewer than two distinct times, which fixes no hazard. "
                "Give more data, or in cross-validation more folds."
            )
        first = torch.cat([y, entry[entry > 0]]).min()
        self._start(events, (math.log(first), math.log(y.max())))
        self.span.copy_(torch.stack([entry.min(), y.max()]))
        self.level.requires_grad_(False).zero_(), self.constant.zero_()
        self.constant.copy_((len(events) / self.baseline().between(entry, y).sum()).log())
        return 0.0

    def learn_level(self) -> None:
        self.level.requires_grad_()

    def penalty(self) -> Tensor:
        return (self.level / _LEVEL_SD).square() / 2

    def simulate(
        self, eta: Tensor, x: Tensor, y: Tensor, **known: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        times = self(eta, x, **known).sample()
        limits = _censoring_times(y, known["event"], known.get("entry", torch.zeros_like(y)))
        return times.minimum(limits), known | {"event": (times <= limits).to(y)}


class Weibull(Hazard):
    """The hazard is proportional to t^(shape - 1) · exp(eta). A shape of 1 is a constant hazard.

    `event` is 1 where the event happened at the time given, and 0 where the row was last seen
    without it. `entry` is the time from which it was at risk. log shape has the prior N(0, 2²).

    Example:
        >>> law = Weibull()(torch.zeros(2), event=torch.tensor([1.0, 0.0]))
        >>> law.log_prob(torch.tensor([2.0, 3.0])).tolist()
        [-2.0, -3.0]
    """

    centre: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.log_shape = nn.Parameter(torch.zeros(()))
        # About the events' mean log time, the shape is uncorrelated with the level.
        self.register_buffer("centre", torch.zeros(()))

    def _start(self, log_events: Tensor, log_span: tuple[float, float]) -> None:
        self.centre.copy_(log_events.mean())
        self.log_shape.copy_(-log_events.std().log())

    def _shape(self) -> tuple[Curve, Inverse]:
        shape, centre = self.log_shape.double().exp(), self.centre

        def curve(s: Tensor) -> tuple[Tensor, Tensor]:
            height = shape * (s - centre)
            return height, height.clamp(max=10 * _LOG_LIMIT).exp() / shape

        return curve, lambda integral: centre + (shape * integral).log() / shape

    def reported_intercept(self, level: Tensor) -> Tensor:
        """That of H(t) = exp(intercept + ...) · t^shape."""
        log_shape = self.log_shape.double()
        return level + self.constant + self.level - log_shape.exp() * self.centre - log_shape

    def reported(self) -> dict[str, Tensor]:
        return {"shape": self.log_shape.exp()}

    def penalty(self) -> Tensor:
        return super().penalty() + (self.log_shape / _LOG_SHAPE_SD).square() / 2


def _growth(rise: Tensor) -> Tensor:
    """(exp(rise) - 1) / rise."""
    small = rise.abs() < 1e-5
    safe = rise.where(~small, 1.0).clamp(max=10 * _LOG_LIMIT)
    return (1 + rise / 2 + rise.square() / 6).where(small, safe.expm1() / safe)


class ProportionalHazards(Hazard):
    """Cox's model with a smooth baseline: log h₀ is a natural cubic spline in log t.

    Its knots are quantiles of the events' times. It is tabulated on straight pieces, so that its
    integral has a closed form. `event` and `entry` are as for `Weibull`. In a model of your own,
    first call `prepare(time, 1, event=event)`, which places the knots.

    Args:
        df: The spline's degrees of freedom; 1 is Weibull's hazard. By default 1.5 times the fourth
            root of the number of events, and at most 10 or a third of their distinct times.

    Example:
        >>> hazard, time = ProportionalHazards(), torch.arange(1.0, 82.0)
        >>> _ = hazard.prepare(time, 1, event=time % 5 > 0)
        >>> hazard.options()
        {'df': 4}
    """

    nodes: Tensor
    basis: Tensor

    def __init__(self, df: int | None = None) -> None:
        super().__init__()
        self.df = None if df is None else count("df", df)
        self._size(self.df or 1)

    def _size(self, df: int) -> None:
        self.weights = nn.Parameter(self.constant.new_zeros(df))
        self.register_buffer("nodes", self.constant.new_zeros(df * _SEGMENTS + 3))
        self.register_buffer("basis", self.constant.new_zeros(len(self.nodes), df))

    def _start(self, log_events: Tensor, log_span: tuple[float, float]) -> None:
        from scipy.interpolate import CubicSpline

        events = log_events.cpu().numpy()
        distinct, spread = np.unique(events), events.std()
        df = self.df or max(1, min(round(1.5 * len(events) ** 0.25), _MOST_DF, len(distinct) // 3))
        if df >= len(distinct):
            raise ValueError(
                f"df={df} needs events at more than {df} distinct times, and there are "
                f"{len(distinct)}. Lower df, or leave it out."
            )
        knots = np.quantile(events, levels := np.linspace(0, 1, df + 1))
        if np.diff(knots).min() < 0.01 * spread:  # many are tied
            knots = np.quantile(distinct, levels)
        inner = np.interp(np.linspace(0, 1, df * _SEGMENTS + 1), levels, knots)
        first, last = min(log_span[0], knots[0]) - spread, log_span[1] + spread / 100
        nodes, spline = np.r_[first, inner, last], CubicSpline(knots, np.eye(df + 1), 0, "natural")
        within = nodes.clip(knots[0], knots[-1])
        basis = spline(within) + spline(within, 1) * (nodes - within)[:, None]
        basis = np.column_stack([nodes, basis[:, 1:-1]])
        # Over the events the columns become orthonormal, and so do their scores; s comes first.
        seen = np.column_stack([np.interp(events, nodes, column) for column in basis.T])
        root = np.linalg.cholesky(np.atleast_2d(np.cov(seen.T, bias=True)))
        self._size(df)
        self.nodes.copy_(torch.from_numpy(nodes))
        self.basis.copy_(torch.from_numpy(np.linalg.solve(root, (basis - seen.mean(0)).T).T))
        self.weights[0] = 1.0

    def _shape(self) -> tuple[Curve, Inverse]:
        nodes, heights = self.nodes.double(), self.basis.double() @ self.weights.double()
        if nodes[0] == nodes[-1]:
            raise ValueError(
                "ProportionalHazards has no knots yet. Before training your own model, call "
                "likelihood.prepare(time, 1, event=event) with the data as tensors."
            )
        widths, rises = nodes.diff().clamp(min=1e-12), heights.diff()
        # Before the first node the hazard is constant.
        areas = torch.cat([heights[:1].exp(), heights[:-1].exp() * widths * _growth(rises)])
        pieces = torch.stack([nodes[:-1], heights[:-1], rises / widths, areas.cumsum(0)[:-1]])

        def piece(starts: Tensor, at: Tensor) -> Tensor:
            which = (torch.searchsorted(starts, at.flatten()) - 1).clamp(min=0)
            return pieces.index_select(1, which).view(4, *at.shape)

        def curve(s: Tensor) -> tuple[Tensor, Tensor]:
            start, height, slope, integral = piece(nodes[:-1], s)
            after, before = (s - start).clamp(min=0), (s - start).clamp(max=0)
            further = height.exp() * after * _growth(slope * after)
            return height + slope * after + before, integral * before.exp() + further

        def inverse(integral: Tensor) -> Tensor:
            start, height, slope, reached = piece(pieces[3], integral)
            left, slope = (integral - reached) / height.exp(), slope.where(slope != 0, 1e-12)
            after = (slope * left).clamp(min=-1).log1p() / slope
            return start + after.where(left > 0, (integral / reached).log())

        return curve, inverse

    def knots(self) -> Tensor:
        """The times at which the spline has them, in float64."""
        return self.nodes[1:-1:_SEGMENTS].double().exp()

    def reported_intercept(self, level: Tensor) -> None:
        """None: the baseline has no formula to go with one."""

    def penalty(self) -> Tensor:
        return super().penalty() + (self.weights / _SPLINE_SD).square().sum() / 2

    def options(self) -> dict[str, Any]:
        return {"df": len(self.weights) if self.nodes.any() else self.df}
