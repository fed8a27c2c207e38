"""What every prior offers, and what the learned ones share: dependence on z, and mixing."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from pyro_me.core.checks import count
from pyro_me.core.part import Part, standardised, units_of
from pyro_me.core.tensors import learned
from pyro_me.priors.bounds import Rescaled

# The prior sd of locations and slopes: it barely acts in standard units, but leaves no
# direction flat for the Laplace approximation.
VAGUE_SD = 5.0


def vague(parameter: Tensor) -> Tensor:
    """Minus the log density of N(0, VAGUE_SD²), summed, up to a constant."""
    return parameter.square().sum() / (2 * VAGUE_SD**2)


def staggered(components: int, dim: int) -> Tensor:
    """Starting values `(components, dim)` in (-1, 1): equal components would never part."""
    return torch.linspace(-1, 1, components + 2)[1:-1, None].repeat(1, dim)


def log_sum(terms: Tensor) -> Tensor:
    """`terms.logsumexp(0)`, without the subnormal numbers that make far components slow."""
    top = terms.detach().amax(0).clamp(min=torch.finfo(terms.dtype).min)
    return top + (terms - top).clamp(min=-40).exp().sum(0).log()


def weight_penalty(logits: Tensor) -> Tensor:
    """A Dirichlet(2, ..., 2) prior on mixture weights, which also pins the logits' free sum."""
    return logits.sum().square() / 2 - logits.log_softmax(0).sum()


class Source(NamedTuple):
    """The `prior` that made a distribution, and the `z` it was given."""

    prior: "Prior"
    z: Tensor | None


class Prior(Part):
    """The base of laws of the true covariates: `prior(z=None)` is a Pyro distribution of x.

    Its event shape is `(dim,)`, and its batch shape `()`, or `(rows,)` given z `(rows, context)`.
    A subclass needs only `forward`.

    Args:
        dim: The number of columns of x.
        context: The number of columns of z. `me.fit` sets it.

    Attributes:
        takes_gaps: Whether it starts from rows with gaps too, whose error variance is infinite.
    """

    takes_gaps = False

    def __init__(self, dim: int = 1, context: int = 0) -> None:
        super().__init__()
        self.dim = count("dim", dim)
        self.context = count("context", context, low=0)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        law = super().__call__(*args, **kwargs)
        if self.output_units is not None:
            law = Rescaled(law, *self.output_units)
        z = args[0] if args else kwargs.get("z")
        law.source = Source(self, z if isinstance(z, Tensor) else None)
        return law

    def prepare(self, w: Tensor, error_variance: Tensor, z: Tensor, loc: Any, scale: Any) -> None:
        """Move to standard units, (x - loc) / scale, and start near the deconvolved law.

        Args:
            w: The standardised noisy values, `(n, dim)`.
            error_variance: The variance of their errors, `(n or 1, dim)`.
            z: The standardised exact covariates, `(n, q)`; q may be 0.
            loc: What was subtracted from each column, `(dim,)` in float64.
            scale: What each column was then divided by, likewise.
        """
        self.context = z.shape[-1]

    def start(self, w: Tensor, error_variance: Tensor, z: Tensor) -> None:
        """`prepare` for a model in the user's units, as are these arguments."""

    def needs_a_start(self, w: Tensor, z: Tensor) -> bool:
        """Whether training should call `start`, given the readings and z in the user's units."""
        return False

    def refit(self, x: Tensor, log_weights: Tensor, z: Tensor | None, trained: bool) -> bool:
        """Fit the law's form to weighted particles, and say whether it has new parameters.

        Args:
            x: Particles of each row's true value, `(particles, rows, dim)`.
            log_weights: Their log weights under this prior, `(particles, rows)`.
            z: `(rows, context)`.
            trained: Whether the weights take in y too, through a trained model.
        """
        return False

    def options(self) -> dict[str, Any]:
        return {"dim": self.dim, "context": self.context}


class Conditional(Prior):
    """A prior that depends on z through `z @ slope`, with `slope` of shape `(context, dim)`."""

    slope: nn.Parameter | None

    def __init__(self, dim: int, context: int) -> None:
        super().__init__(dim, context)
        self._set_slope(torch.zeros(self.context, self.dim))

    def _set_slope(self, slope: Tensor) -> None:
        self.context = len(slope)
        self.register_parameter("slope", nn.Parameter(slope.contiguous()) if len(slope) else None)

    def _effect(self, z: Tensor | None) -> Tensor | None:
        """`z @ slope`, shaped `(rows, dim)`, or None where that is zero for want of z."""
        if z is None:
            return None
        if z.shape[-1:] != (self.context,):
            raise ValueError(
                f"z has shape {tuple(z.shape)}, but this prior has context={self.context}: "
                "pass z as (rows, q) to a prior made with context=q."
            )
        return None if self.slope is None else standardised(z, self.input_units) @ self.slope

    def start(self, w: Tensor, error_variance: Tensor, z: Tensor) -> None:
        units, of_z = units_of(w), units_of(z)
        self.to(w).input_units = None
        values = standardised(w, units), error_variance / units[1] ** 2, standardised(z, of_z)
        self.prepare(*values, *units.double())
        self.input_units, self.output_units = of_z if z.shape[1] else None, units

    def needs_a_start(self, w: Tensor, z: Tensor) -> bool:
        """Whether it is wholly learned, and either as it was made or far from the readings."""
        if not 0 < len(learned(self)) == len([*self.parameters()]):
            return False
        if self.output_units is not None and not self.started:  # its training was cut short
            return True
        with suppress(TypeError):
            new, other = (type(self)(**self.options()).to(w).state_dict() for _ in range(2))
            fixed = (name for name in new if torch.equal(new[name], other[name]))
            if all(torch.allclose(self.state_dict()[name].to(w), new[name]) for name in fixed):
                return True
        law = self(z if z.shape[1] else None).expand((len(w),))
        x = law.sample((math.ceil(500 / len(w)),)).flatten(0, 1)
        low, middle, high = x.quantile(x.new_tensor([0.16, 0.5, 0.84]), 0)
        far = (middle - w.mean(0)).abs() > w.std(0)
        return bool((far | (((high - low) / (2 * w.std(0))).log().abs() > math.log(3))).any())

    def _regress(self, values: Tensor, z: Tensor) -> Tensor:
        """Start `slope` at the regression of `values` on z, and return `values - z @ slope`."""
        values, z = values.double(), z.double()
        centred = z - z.mean(0)
        # One row's worth of ridge, so that collinear columns of z still have an answer.
        gram = centred.T @ centred + torch.eye(z.shape[1]).to(z)
        slope = torch.linalg.solve(gram, centred.T @ values)
        self._set_slope(slope.to(next(self.parameters())))
        return values - z @ slope

    def penalty(self) -> Tensor:
        return super().penalty() if self.slope is None else vague(self.slope)
