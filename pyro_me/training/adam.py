"""Adam with a schedule and clipping, at as little cost a step as torch allows."""

import math
from collections.abc import Iterable, Mapping
from typing import Literal

import torch
from torch import Tensor

# The functional form: building a `torch.optim.Adam` imports the compiler, which takes a second.
from torch.optim.adam import adam

WARM_UP = 0.05
FINAL_RATE = 0.02


def one_cycle(index: int, steps: int) -> float:
    """The fraction of the peak learning rate at a step: a short rise, then a cosine decay."""
    rise = max(1, round(WARM_UP * steps))
    if index < rise:
        return (index + 1) / rise
    elapsed = min(1.0, (index + 1 - rise) / max(1, steps - rise))
    return FINAL_RATE + (1 - FINAL_RATE) * (1 + math.cos(math.pi * elapsed)) / 2


class Adam:
    """Adam over groups of parameters.

    Args:
        groups: Pairs of parameters and their peak learning rate. A parameter listed twice
            belongs to its first group; one that gets no gradient is left alone.
        steps: The length of the run, which the schedule spans.
        schedule: `"one_cycle"` or `"constant"`.
        clip: The largest gradient norm of each group, or `None` for no clipping.
        betas: The decay rates of the two moments.
    """

    def __init__(
        self,
        groups: Iterable[tuple[Iterable[Tensor], float]],
        steps: int,
        *,
        schedule: Literal["one_cycle", "constant"] = "one_cycle",
        clip: float | None = 10.0,
        betas: tuple[float, float] = (0.9, 0.999),
    ) -> None:
        if schedule not in ("one_cycle", "constant"):
            raise ValueError(f"schedule must be 'one_cycle' or 'constant', not {schedule!r}.")
        self.steps, self.schedule, self.clip, self.betas = steps, schedule, clip, betas
        self._groups: list[tuple[list[Tensor], float]] = []
        self._moments: dict[Tensor, tuple[Tensor, Tensor, Tensor]] = {}
        for parameters, rate in groups:
            fresh = [p for p in dict.fromkeys(parameters) if p not in self._moments]
            self._groups.append((fresh, rate))
            for p in fresh:
                count = torch.zeros((), dtype=torch.float32, device=p.device)
                self._moments[p] = torch.zeros_like(p), torch.zeros_like(p), count
        self._fused = all(p.is_contiguous() and (p.is_cpu or p.is_cuda) for p in self._moments)
        self._pace = 1.0

    def zero_grad(self) -> None:
        """Forget the gradients."""
        for parameter in self._moments:
            parameter.grad = None

    @torch.no_grad()
    def step(self, index: int, fraction: float | None = None) -> bool:
        """Take step number `index`; if a gradient is not finite, do nothing and return `False`.

        A `fraction` of the peak rate takes the place of the schedule's.
        """
        if fraction is None:
            fraction = one_cycle(index, self.steps) if self.schedule == "one_cycle" else 1
        pace = self._pace * fraction
        updates = []
        for parameters, rate in self._groups:
            # The fused kernel reads raw memory, so a gradient must be laid out as its parameter is.
            grads = {p: p.grad.contiguous() for p in parameters if p.grad is not None}
            if not grads:
                continue
            flat = torch.cat([grad.view(-1) for grad in grads.values()])
            norm = torch.linalg.vector_norm(flat, dtype=torch.float64).item()
            if not math.isfinite(norm):
                return False
            updates.append((grads, norm, rate * pace))
        for update in updates:
            self._update(*update)
        return True

    def _update(self, grads: dict[Tensor, Tensor], norm: float, rate: float) -> None:
        values = list(grads.values())
        if self.clip is not None and norm > self.clip:
            values = [grad * (self.clip / norm) for grad in values]
        means, squares, counts = zip(*(self._moments[p] for p in grads), strict=True)
        adam(
            list(grads),
            values,
            list(means),
            list(squares),
            [],
            list(counts),
            fused=self._fused,
            amsgrad=False,
            beta1=self.betas[0],
            beta2=self.betas[1],
            lr=rate,
            weight_decay=0.0,
            eps=1e-8,
            maximize=False,
        )

    def slow_down(self) -> None:
        """Take smaller steps from now on. Loading an earlier state does not undo this."""
        self._pace *= 0.3

    def state_dict(self) -> dict[str, Tensor]:
        """The parameters and their moments: the live tensors, not copies."""
        kinds = ("value", "mean", "square", "count")
        return {
            f"adam.{number}.{kind}": tensor.detach()
            for number, (parameter, moments) in enumerate(self._moments.items())
            for kind, tensor in zip(kinds, (parameter, *moments), strict=True)
        }

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Copy in a state. Keys that belong to others are ignored."""
        for key, tensor in self.state_dict().items():
            tensor.copy_(state[key])
