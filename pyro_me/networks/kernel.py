"""The covariance of the Gaussian process."""

import math
from dataclasses import dataclass, field
from functools import cache

import torch
from torch import Tensor

# The prior (mean, sd) of each hyperparameter, on the log scale. Inputs and y are in standard
# units. The sizes have low means, so that a term the data do not ask for all but vanishes.
# Hyperparameters are saved in these units, so a change of prior goes in `Form.revised`.
PRIOR = {
    "amplitude": (-4.5, 2.5),
    "roughness": (-3.0, 1.7),
    "trend": (-5.0, 2.5),
    "length": (-0.2, 1.0),
    "warping": (0.0, 0.6),
    "modulation": (0.0, 0.6),
}
LARGE = 1.0  # a log amplitude above this is resisted
VARYING = ("warping", "modulation")
STATIONARY, CONE_SD = 1.7, 0.76  # the slope of a cone on those, and the sd that it leaves each
BUMPS = 6
SPAN = 2.0
NEAR = 0.15  # the sd of log length scales that count as alike


@dataclass(frozen=True)
class Form:
    """What the kernel is made of, which depends on the number of inputs.

    Attributes:
        prior: As `PRIOR`.
        extras: How many there are of each kind beside the amplitude, trend and length scales.
        reach: The Matérn term's length scale, in those of the smooth one.
        alike: How strongly the length scales are drawn together, where the error hides wiggles.
        revised: The priors that differ from `prior`.
    """

    prior: dict[str, tuple[float, float]]
    extras: dict[str, int]
    reach: float = 1.0
    alike: float = 0.0
    revised: dict[str, tuple[float, float]] = field(default_factory=dict)


FORMS = {
    # The error hides corners, so the data seldom ask for the Matérn term. Bands need it even so.
    1: Form(
        PRIOR,
        {"roughness": 1, "warping": BUMPS, "modulation": BUMPS},
        revised={"roughness": (-1.5, 1.0)},
    ),
    # Nothing varies along two inputs. The Matérn term makes up for it: it reaches further, to
    # carry broad features and creases, and has a prior that keeps it in play.
    2: Form(PRIOR | {"roughness": (-0.5, 1.2)}, {"roughness": 1}, reach=2.0, alike=4.0),
}
BEYOND = Form(PRIOR, {})


class Kernel:
    """k(a, b) = s(a) s(b) · (exp(-r²/2) + roughness² · Matérn₃⸝₂(r)) + trend² · a·b + 1.

    r is the distance between a and b in length scales. With one input, the length scale and the
    amplitude s each vary smoothly along it, so a curve can be wiggly in one place and flat in
    another. With two, the Matérn term takes r / 2. With three or more there is no such term,
    which would cost more than it gains.

    Args:
        hyperparameters: `(Kernel.size(inputs),)`, in the units of `Form.prior`.
        inputs: The number of columns of the points.
    """

    def __init__(self, hyperparameters: Tensor, inputs: int) -> None:
        sizes, prior = self._sizes(inputs), self._prior(inputs)
        self.hyperparameters, self.inputs = hyperparameters, inputs
        self.form = FORMS.get(inputs, BEYOND)
        self.log = {
            name: prior[name][0] + prior[name][1] * part
            for name, part in zip(sizes, hyperparameters.split(list(sizes.values())), strict=True)
        }
        # Distances grow as the root of the number of inputs.
        self.length = self.log["length"].exp() * math.sqrt(max(1, inputs - 1))

    @staticmethod
    def _prior(inputs: int) -> dict[str, tuple[float, float]]:
        return FORMS.get(inputs, BEYOND).prior

    @staticmethod
    def _sizes(inputs: int) -> dict[str, int]:
        return {"amplitude": 1, "trend": 1, "length": inputs} | FORMS.get(inputs, BEYOND).extras

    @classmethod
    def size(cls, inputs: int) -> int:
        """The number of hyperparameters."""
        return sum(cls._sizes(inputs).values())

    @classmethod
    def guess(cls, inputs: int, **logs: float) -> Tensor:
        """Hyperparameters with these logarithms, and the others at their prior means."""
        parts = []
        for name, size in cls._sizes(inputs).items():
            mean, sd = cls._prior(inputs)[name]
            parts += [(logs.get(name, mean) - mean) / sd] * size
        return torch.tensor(parts, dtype=torch.float64)

    @classmethod
    @cache
    def normal_prior(cls, inputs: int, with_cone: bool) -> Tensor:
        """The hyperparameters' means and sds, `(2, size)`; `with_cone`, as that leaves them."""
        form, moments = FORMS.get(inputs, BEYOND), []
        for name, size in cls._sizes(inputs).items():
            (origin, unit), (mean, sd) = form.prior[name], (form.prior | form.revised)[name]
            unit /= CONE_SD if with_cone and name in VARYING else 1.0
            moments += [((mean - origin) / unit, sd / unit)] * size
        return torch.tensor(moments, dtype=torch.float64).T

    def penalty(self, hidden: float = 0.0) -> Tensor:
        """Minus the log prior, up to a constant.

        Args:
            hidden: From 0 to 1, how far the error hides wiggles along every input.
        """
        # A polynomial would draw the amplitude and the length scale off to infinity together.
        excess = (self.log["amplitude"] - LARGE).relu()
        mean, sd = self.normal_prior(self.inputs, False).to(self.hyperparameters)
        total = ((self.hyperparameters - mean) / sd).square().sum() / 2 + 4 * excess.square().sum()
        if strength := hidden * self.form.alike:
            # A surface that the error blurs can pass for one that is flat along an input. The pull
            # against that fades with distance, so length scales that truly differ break free.
            gap = (self.log["length"].var(correction=0) + 1e-3).sqrt()
            total = total + strength * (gap / NEAR).log1p()
        if "warping" not in self.log:
            return total
        # A cone, whose tip holds the kernel stationary unless the data pull hard.
        varying = self.hyperparameters[-2 * BUMPS :].square().sum()
        return total + STATIONARY * (varying + 0.01).sqrt()

    def _place(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The points in length scales, and the amplitude at each, `(points or 1, 1)`."""
        amplitude = self.log["amplitude"]
        if "warping" not in self.log:
            return t / self.length, amplitude.exp()[None]
        width = 2 * SPAN / (BUMPS - 1)
        r = (t - torch.linspace(-SPAN, SPAN, BUMPS).to(t)) / width
        # Normal densities one sd apart sum to 1, so this map of t always rises.
        t = t + width * torch.special.ndtr(r) @ self.log["warping"].expm1()[:, None]
        modulation = (-r.square() / 2).exp() @ self.log["modulation"][:, None] * 0.75
        return t / self.length, (amplitude + modulation).exp()

    def _shape(self, squared: Tensor) -> Tensor:
        smooth = (squared * -0.5).exp()
        if "roughness" not in self.log:
            return smooth
        r = (3 / self.form.reach**2 * squared).clamp(min=1e-14).sqrt()
        return smooth + (2 * self.log["roughness"]).exp() * (1 + r) * (-r).exp()

    def _trend(self) -> Tensor:
        return (2 * self.log["trend"]).exp()

    def __call__(self, a: tuple[Tensor, Tensor], b: tuple[Tensor, Tensor]) -> Tensor:
        """`(m, n)` covariances. A side is its points, and the same with their tails pulled in."""
        left, left_size = self._place(a[1])
        right, right_size = (left, left_size) if b is a else self._place(b[1])
        squares = left.square().sum(1, keepdim=True) + right.square().sum(1)
        curved = self._shape(torch.addmm(squares, left, right.T, alpha=-2))
        return torch.addmm(curved * (left_size * right_size.T) + 1, self._trend() * a[0], b[0].T)

    def variance(self, a: tuple[Tensor, Tensor]) -> Tensor:
        """`(m,)`: the diagonal of `kernel(a, a)`."""
        curved = self._place(a[1])[1][:, 0].square() * self._shape(a[0].new_zeros(()))
        return curved + 1 + self._trend() * a[0].square().sum(1)

    def times(self, a: tuple[Tensor, Tensor], b: tuple[Tensor, Tensor], vector: Tensor) -> Tensor:
        """`kernel(a, b) @ vector`; with no Matérn term, in two passes over the matrix."""
        if "roughness" in self.log:
            return self(a, b) @ vector
        (left, size), (right, _) = self._place(a[1]), self._place(b[1])
        left, right = _lifted(left), _lifted(right)[:, [*range(self.inputs), -1, -2]]
        # exp2 is several times as fast as exp on some processors.
        matrix = (left.detach() @ (right.T / math.log(2))).exp2_()
        scaled = vector * size[0].square()
        total = matrix @ scaled + a[0] @ (self._trend() * (vector @ b[0])) + vector.sum()
        if not left.requires_grad:
            return total
        # The first derivative by hand, which spares autograd several matrices of that size.
        return total + ((left - left.detach()) * (matrix @ (scaled.detach()[:, None] * right))).sum(
            1
        )


def _lifted(t: Tensor) -> Tensor:
    """(t, -|t|²/2, 1): its product with another's, the last two swapped, is -distance²/2."""
    return torch.cat([t, t.square().sum(1, keepdim=True) / -2, torch.ones_like(t[:, :1])], 1)
