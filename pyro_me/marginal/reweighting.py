"""One set of particles for each row, weighed afresh under every draw of the parameters.

A particle has two log weights, each `(particles, rows)`: `log_w` = log p(x, w) - log q(x), and
`log_y` = log p(y | x). Then

    p(y | w) = Σ exp(log_w + log_y) / Σ exp(log_w).

Fresh particles for each draw would put their noise into the variance of the log likelihood, which
leave-one-out would count as further parameters.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

POOL = 1024


def particle_count(dimensions: int) -> int:
    """How many of the pool are kept, for a row with this many latent numbers."""
    return 64 if dimensions == 1 else 128


def _log_density(values: Tensor) -> Tensor:
    """NaN, which a model gives outside its support, as the log of zero."""
    return values.nan_to_num(-math.inf, neginf=-math.inf)


def _exponentiated(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The weights, summing to one in each row, and the log of their mean before that."""
    top = log_weights.amax(0)
    weights = (log_weights - top).exp_()
    total = weights.sum(0)
    return weights.div_(total), top + (total / len(weights)).log()


def _positions(weights: Tensor, levels: Tensor) -> Tensor:
    """Where each row's running sum of weights passes its `(count, rows)` levels."""
    running = weights.T.contiguous().cumsum(1)
    found = torch.searchsorted(running, levels.T.contiguous() * running[:, -1:], right=True)
    return found.T.clamp(max=len(weights) - 1)


class Weights:
    """The particles' weights under one draw of the parameters.

    Attributes:
        given_w: Weights for x given w, `(particles, rows)`.
        given_both: Weights for x given w and y.
        log_density_w: log p(w), `(rows,)`.
        log_likelihood: log p(y | w), `(rows,)`.
    """

    def __init__(self, log_w: Tensor, log_y: Tensor) -> None:
        self._weigh(log_w, log_w + log_y)

    def _weigh(self, log_w: Tensor, log_both: Tensor) -> None:
        self.given_w, self.log_density_w = _exponentiated(_log_density(log_w))
        self.given_both, log_joint = _exponentiated(_log_density(log_both))
        self.log_likelihood = log_joint - self.log_density_w

    @classmethod
    def apart(cls, log_w: Tensor, log_both: Tensor) -> "Weights":
        """Of some particles that stand for x given w, followed by as many for x given w and y."""
        found, none = cls.__new__(cls), torch.full_like(log_w, -math.inf)
        found._weigh(
            torch.cat([log_w, none]) + math.log(2), torch.cat([none, log_both]) + math.log(2)
        )
        return found

    def ess(self) -> Tensor:
        """The effective number of particles for x given w and y, `(rows,)`."""
        return 1 / self.given_both.square().sum(0)

    def resample(self) -> Tensor:
        """`(2, 1, rows)`: a particle of each row given w and y, then another given w alone."""
        both = self.given_both, self.given_w
        return torch.stack([_positions(each, torch.rand_like(each[:1])) for each in both])


class Thinned(NamedTuple):
    """The positions of the particles `kept`, what they add to log q, and the pool's `ess`."""

    kept: Tensor
    log_gain: Tensor
    ess: Tensor


def thin(log_w: Tensor, log_y: Tensor, count: int, line: Tensor | None) -> Thinned:
    """Keep `count` of a large pool: half where x lies given w, and half given w and y too.

    The resampling is systematic along `line`, the particles' values if those are single numbers,
    and otherwise along `log_y`. So the few integrate almost as well as the pool did.
    """
    weights = Weights(log_w, log_y)
    order = (log_y if line is None else line).argsort(0)
    share = (weights.given_w + weights.given_both) / 2
    levels = (torch.arange(count).to(share)[:, None] + torch.rand_like(share[0])) / count
    index = order.gather(0, _positions(share.gather(0, order), levels))
    return Thinned(index, (len(share) * share.gather(0, index)).log(), weights.ess())


def take(values: Tensor, index: Tensor) -> Tensor:
    """From `(particles, rows, ...)`, each row's particles at `index`, `(count, rows)`."""
    return values[index, torch.arange(index.shape[1], device=index.device)]
