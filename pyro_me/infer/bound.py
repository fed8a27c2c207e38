"""The value of the Rényi bound for one draw."""

import math
from collections.abc import Collection

from torch import Tensor

from pyro_me.infer.draw import Draw
from pyro_me.infer.terms import row_scale


def is_linear(alpha: float, particles: int) -> bool:
    """Whether a row's bound is the plain mean of its log weights."""
    return alpha == 1 or particles == 1


class Bound:
    """Σ_rows scale · log(mean_k w_k^(1-α)) / (1-α), plus log p - log q at the global sites.

    Args:
        draw: The particles.
        alpha: The order α.
        constant: Guide sites whose log q is cut from the graph, as their gradient is added apart.

    Attributes:
        linear: See `is_linear`. Each site may then have a scale of its own, which goes into
            `log_weights`.
        log_weights: Shape `(particles, rows)`.
        scale: What multiplies each row's bound: a number, or shape `(rows,)`.
        rows: Each row's bound before that, shape `(rows,)`.
        local: The rows' share of `value`.
        value: The bound, a scalar.
    """

    def __init__(self, draw: Draw, alpha: float, constant: Collection[str] = ()) -> None:
        self.draw, self.alpha = draw, alpha
        self.linear = is_linear(alpha, draw.particles)
        if alpha and draw.particles > 1 and any(term.given for term in draw.model_terms):
            raise ValueError(
                "A random intercept is summed out only under alpha=0: leave alpha out."
            )
        self.log_weights = draw.log_weights(self.linear, constant)
        self.scale: float | Tensor = 1.0
        if self.linear:
            self.rows = self.log_weights.mean(0)
        else:
            self.scale = row_scale(draw.model_terms + draw.guide_terms, draw.layout)
            self._tempered = self.log_weights * (1 - alpha) if alpha else self.log_weights
            self.rows = self._tempered.logsumexp(0) - math.log(draw.particles)
            if alpha:
                self.rows = self.rows / (1 - alpha)
        self.value = self.local = (self.rows * self.scale).sum()
        for term in draw.model_terms:
            if not term.local:
                self.value = self.value + term.scaled().sum()
        for term in draw.guide_terms:
            if not term.local:
                log_q = term.scaled().sum()
                self.value = self.value - (log_q.detach() if term.name in constant else log_q)

    def weights(self) -> Tensor:
        """v = w^(1-α) / Σ_k w^(1-α), the slope of a row's bound in each log weight; no graph."""
        if self.linear:
            return self.log_weights.new_full(self.log_weights.shape, 1 / self.draw.particles)
        return self._tempered.detach().softmax(0)
