"""Newton steps for a model's global sites and its other plain unknowns."""

import torch
from torch import Tensor

from pyro_me.core.tensors import assign, flatten
from pyro_me.marginal.curvature import Pattern, inverse_root, positive_near
from pyro_me.marginal.target import Target
from pyro_me.training.objective import Objective
from pyro_me.training.schedule import Schedule

ROWS, ROWS_EACH = 1000, 20  # behind a Hessian: the least, and for each unknown
SADDLE = -0.25  # an eigenvalue below this share of the last estimate's is no rounding error
FINAL_PAIRS, FINAL_PARTICLES = 6, 32
TRUST = 0.1  # the longest step's square, in the standard errors of one row


class NewtonSteps:
    """The gradient of the bound, times the inverse of its Hessian averaged over the posterior.

    For the global sites that is natural-gradient variational inference with a normal guide, whose
    best precision is that very average. It needs no units, and no mode.

    Attributes:
        mean: The estimate of `target.plain`, in float64.
        precision: Their precision, given the model's other unknowns.
        sound: False if the final Hessian could not be found, or was that of a saddle.
    """

    def __init__(
        self, target: Target, schedule: Schedule, pattern: Pattern, precision: Tensor
    ) -> None:
        self.target, self.schedule, self.pattern = target, schedule, pattern
        self.mean, self.precision = flatten(target.plain).detach(), precision.clone()
        self.sound = torch.tensor(True)
        shapes = [t.shape for t in target.unknowns.plain]
        self._first_site = sum(shape.numel() for shape in shapes)
        shapes += target.sites.shapes.values() if target.sites else []
        self._sizes = [shape.numel() for shape in shapes]
        self.loaded()

    def _hessian(self, rows: int, particles: int, pairs: int) -> tuple[Tensor, bool]:
        """By differences over one sd about opposite draws of the sites; and whether it is sound."""
        target, first, found = self.target, self._first_site, []
        index = target.program.sample(max(rows, ROWS_EACH * len(self.mean)))
        objective = Objective(target, list(target.marginals(index, particles)), target.plain)
        for _ in range(pairs):
            draw = torch.zeros_like(self.mean)
            draw[first:] = self._root[first:, first:] @ torch.randn_like(draw[first:])
            for sign in (1.0, -1.0):
                with torch.random.fork_rng(devices=[], enabled=sign > 0):
                    product = objective.differences(self.mean + sign * draw, sign)
                    found.append(self.pattern.hessian(product, self.precision))
        self.apply()
        if not (found := [each for each in found if each.isfinite().all()]):
            return 4 * self.precision, False  # the model fails within one sd, which was too large
        hessian, least = positive_near(torch.stack(found).mean(0), self.precision)
        return hessian, least > SADDLE

    def begin_round(self, index: int) -> None:
        """Renew the precision."""
        fresh = self._hessian(ROWS, self.schedule.plan.particles, 1)[0]
        self.precision.lerp_(fresh, 1 - self.schedule.memory(index))
        self.loaded()

    def move(self, rate: float) -> None:
        """Take a step along the gradient that the last backward pass left."""
        grads = (torch.zeros_like(t) if t.grad is None else t.grad for t in self.target.plain)
        rows = self.target.program.count
        step = -rate * rows * (flatten(grads) @ self._root)
        longest = max(1.0, TRUST * self.target.program.rows) ** 0.5
        self.mean += self._root @ step * (longest / step.norm().clamp(min=longest))

    def apply(self) -> None:
        """Put the mean into the model and the guide."""
        assign(self.target.plain, self.mean)

    def squared_distance(self, change: Tensor) -> float:
        """The largest mean square change of any one site or tensor, in standard errors."""
        squares = change.square() / self._root.square().sum(1)
        return float(torch.stack([each.mean() for each in squares.split(self._sizes)]).max())

    def finish(self) -> None:
        """Estimate the precision with more care, if it is to serve as the posterior's."""
        if self.target.sites or len(self.target.plain) == len(self.target.tensors):
            rows = self.target.program.count
            pairs = -(-FINAL_PAIRS * ROWS // max(rows, ROWS)) if self.target.sites else 1
            fresh, sound = self._hessian(rows, FINAL_PARTICLES, pairs)
            self.precision.copy_(fresh)
            self.sound.fill_(sound)
            self.loaded()

    def state_dict(self) -> dict[str, Tensor]:
        return {"mean": self.mean, "precision": self.precision, "sound": self.sound}

    def loaded(self) -> None:
        """Follow a new precision. The sites come last, so their block is given the rest."""
        self._root, first = inverse_root(self.precision), self._first_site
        if self.target.sites:
            self.target.sites.restart(self._root[first:, first:])
