"""A curve that the user writes, as a function of x and named parameters."""

import inspect
import math
from collections.abc import Callable, Mapping
from copy import deepcopy
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Transform, biject_to, constraints

from pyro_me.core.distributions import bounds_of
from pyro_me.core.isolation import isolated
from pyro_me.core.part import Part
from pyro_me.core.tensors import constant
from pyro_me.networks.base import PARAMETRIC

_DRAWS = 1001  # from a prior, for its median and spread


class Parametric(Part):
    """A curve with named parameters, in your own units, as SciPy's `curve_fit` takes it.

    Pass it to `me.fit` as `function`, and read the answers in `fit.parameters`. For a binary y or
    a count it is the log odds or the log rate. A true x at which it is not finite is impossible.

    Args:
        function: `function(x, **parameters)`, written with operators and torch's functions. x is
            `(points,)`, or `(d, points)` for several columns, so that `x[0]` is the first. Each
            parameter is a scalar tensor, and the result is `(points,)`.
        **parameters: For each, a number, which is a starting value with a vague prior; or a Pyro
            distribution, which is its prior and bounds it.

    Example:
        >>> import pyro.distributions as dist
        >>> curve = Parametric(lambda x, top, k: top * x / (k + x), top=100.0, k=dist.Gamma(2, 1))
        >>> curve.names
        ('top', 'k')
    """

    effort = PARAMETRIC
    linearised = False

    def __init__(self, function: Callable[..., Any], /, **parameters: Any) -> None:
        super().__init__()
        _check_signature(function, list(parameters))
        self.function, self.names = function, tuple(parameters)
        self.priors = {
            name: _read_prior(name, value)
            for name, value in parameters.items()
            if isinstance(value, Distribution)
        }
        self.bounds = {name: _bounds(name, prior) for name, prior in self.priors.items()}
        starts = [self._start(name, value) for name, value in parameters.items()]
        # The unconstrained parameters are origin + step · free. The rest of this state is in
        # Python's floats, which keep their digits when the module is cast to float32.
        self.free = nn.Parameter(torch.zeros(len(starts)))
        self.origin, self.step = map(list, zip(*starts, strict=True))
        # The mean and sd of the normal prior of each parameter that has no prior of its own.
        self.vague: dict[str, list[float]] = {}
        # The loc and scale of x's columns and of y, where the model works in standard units.
        self.x_units: list[list[float]] = [[0.0], [1.0]]
        self.y_units = [0.0, 1.0]
        self.others: list[list[float]] = []  # values of `free` at which least squares also ended
        self.misfit = 1.0  # the best one's residual sd, over that of y
        self.positive: list[int] = []  # the columns of x below whose zero it is always NaN

    def _start(self, name: str, value: Any) -> tuple[float, float]:
        """Where a parameter starts, unconstrained, and its rough size."""
        if name in self.priors:
            with isolated(0):
                draws = self.transform(name).inv(self.priors[name].sample((_DRAWS,)).double())
            low, middle, high = draws.sort().values[[_DRAWS // 6, _DRAWS // 2, -_DRAWS // 6]]
            if not (high - low).isfinite():
                raise ValueError(
                    f"The prior of {name} has so much of its mass at its bounds that it gives no "
                    "starting value. Give a less extreme one, or a number."
                )
            return float(middle), float(high - low) / 2
        value = value.item() if getattr(value, "shape", None) == () else value
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(
                f"{name} must be one number to start at, or a Pyro distribution as its prior, not "
                f"{value!r:.60}. For bounds, use dist.Uniform(low, high)."
            )
        if not math.isfinite(value):
            raise ValueError(f"{name} must start at a finite number, not {value}.")
        return float(value), abs(float(value)) or 1.0

    def transform(self, name: str) -> Transform:
        """From the real line to the values that a parameter may take."""
        low, high = self.bounds.get(name, (-math.inf, math.inf))
        if math.isinf(high):
            return biject_to(constraints.real if math.isinf(low) else constraints.greater_than(low))
        below = constraints.less_than(high) if math.isinf(low) else constraints.interval(low, high)
        return biject_to(below)

    def unconstrained(self) -> Tensor:
        """The parameters on the real line, `(parameters,)`, in float64."""
        free = self.free.double()
        return constant(self.origin, free) + constant(self.step, free) * free

    def constrained(self, unconstrained: Tensor) -> dict[str, Tensor]:
        """The parameters as the function takes them."""
        pairs = zip(self.names, unconstrained.unbind(), strict=True)
        return {n: self.transform(n)(value) if n in self.priors else value for n, value in pairs}

    def reported(self) -> dict[str, Tensor]:
        return self.constrained(self.unconstrained())

    def log_prior(self, unconstrained: Tensor) -> Tensor:
        """The log density of the unconstrained parameters, up to a constant."""
        total = unconstrained.new_zeros(())
        for name, free in zip(self.names, unconstrained.unbind(), strict=True):
            if name in self.priors:
                value = (transform := self.transform(name))(free)
                total = total + self.priors[name].log_prob(value)
                total = total + transform.log_abs_det_jacobian(free, value)
            elif name in self.vague:
                mean, sd = self.vague[name]
                total = total - ((free - mean) / sd).square() / 2
        return total

    def penalty(self) -> Tensor:
        return -self.log_prior(self.unconstrained()).to(self.free.dtype)

    def call(self, points: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """The function itself at `(points, d)`, in the user's units."""
        return self.function(points[:, 0] if points.shape[1] == 1 else points.T, **values)

    def evaluate(self, points: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """`call`, with NaN where that is not finite, and no gradient from there."""
        with torch.no_grad():
            result = self.call(points.clone(), values)
        defined = result.isfinite()
        if torch.is_grad_enabled() and len(points):
            # Zero times NaN is NaN, so the backward pass must not go through such points.
            stand_in = points.detach().index_select(0, defined.int().argmax()[None])
            result = self.call(points.where(defined[:, None], stand_in), values)
        return result.masked_fill(~defined, math.nan)

    def forward(self, x: Tensor) -> Tensor:
        """Map `(..., d)` to `(..., 1)`."""
        points = x.reshape(-1, x.shape[-1]).double()
        loc, scale = constant(self.x_units, points)
        points = loc + scale * points
        # A dose of zero must come back from standard units as zero, and not just below it. In
        # float32 particles land there too, where a root's gradient is infinite.
        rounded = points.abs() < 2 * torch.finfo(x.dtype).eps * loc.abs()
        points = points.where(~rounded, points - points.detach() if x.dtype == loc.dtype else 0.0)
        values = (self.evaluate(points, self.reported()) - self.y_units[0]) / self.y_units[1]
        return values.to(x.dtype).reshape(*x.shape[:-1], 1)

    def other_starts(self) -> list[dict[Tensor, Tensor]]:
        return [{self.free: self.free.new_tensor(values)} for values in self.others]

    def options(self) -> dict[str, Any]:
        kept = "names", "origin", "step", "vague", "x_units", "y_units", "positive"
        return {name: getattr(self, name) for name in kept}

    def restored(self, options: Mapping[str, Any]) -> "Parametric":
        """A copy with the units and starting values of the curve whose `options` these are."""
        if set(options["names"]) != set(self.names):
            raise ValueError(f"its parameters were {', '.join(options['names'])}")
        twin = deepcopy(self)
        for name in self.options():
            setattr(twin, name, tuple(options[name]) if name == "names" else options[name])
        return twin

    def extra_repr(self) -> str:
        with torch.no_grad():
            return ", ".join(f"{name}={value:.8g}" for name, value in self.reported().items())


def _check_signature(function: Any, names: list[str]) -> None:
    example = "me.Parametric(lambda x, a, b: a * x**b, a=1.0, b=2.0)"
    if not callable(function) or isinstance(function, nn.Module | type):
        raise TypeError(
            f"Parametric takes a plain function of x and its parameters, not {function!r:.60}. "
            f"For example: {example}."
        )
    try:
        inspect.signature(function).bind(None, **dict.fromkeys(names))
    except (TypeError, ValueError) as cause:
        raise TypeError(
            f"The function must take x and then the parameters that are given by name, but "
            f"{cause}. Give each a starting value or a prior, as in {example}."
        ) from None
    if not names:
        raise TypeError(f"Parametric has no parameter to fit. Name each, as in {example}.")


def _read_prior(name: str, prior: Distribution) -> Distribution:
    """A copy that does not validate its values, which would branch on them."""
    if prior.batch_shape or prior.event_shape:
        raise ValueError(
            f"The prior of {name} has shape {tuple(prior.batch_shape + prior.event_shape)}, but a "
            "parameter is one number. Give each its own name and prior."
        )
    waiting = [prior := deepcopy(prior)]
    while waiting:
        (law := waiting.pop())._validate_args = False
        waiting += [inner for inner in vars(law).values() if isinstance(inner, Distribution)]
    try:
        with isolated(0):
            prior.sample()
    except (NotImplementedError, RuntimeError) as cause:
        raise ValueError(
            f"The prior of {name} cannot be sampled, so it gives no starting value. Give a proper "
            "distribution whose arguments are floats, or a number."
        ) from cause
    return prior


def _bounds(name: str, prior: Distribution) -> tuple[float, float]:
    try:
        low, high = bounds_of(prior)
    except ValueError as cause:
        raise ValueError(f"{name}'s {cause}") from None
    return float(low), float(high)
