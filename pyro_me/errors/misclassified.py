"""A yes-or-no exposure that is sometimes recorded wrongly."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import Beta, Distribution

from pyro_me.errors.arguments import as_tensor, require
from pyro_me.errors.base import ErrorLaw, ErrorUnknowns, State
from pyro_me.errors.estimated import Estimated, digest

_LEAST_SD = 0.05  # of the rough size that stands for the error


class Accuracy(ErrorUnknowns):
    """A sensitivity, a specificity or both, as logits under the Beta priors `betas`."""

    def __init__(self, betas: dict[str, list[float]], **identity: Any) -> None:
        super().__init__(**identity)
        self.betas = betas
        self.logits = nn.Parameter(torch.tensor([a / b for a, b in betas.values()]).log())

    def forward(self) -> dict[str, Tensor]:
        return dict(zip(self.betas, self.logits.sigmoid().unbind(), strict=True))

    def penalty(self) -> Tensor:
        a, b = torch.tensor([*self.betas.values()], device=self.logits.device).T
        return (
            a * nn.functional.softplus(-self.logits) + b * nn.functional.softplus(self.logits)
        ).sum()

    def reported(self) -> dict[str, Tensor]:
        return {self.label(name): value for name, value in self.forward().items()}

    def options(self) -> dict[str, Any]:
        return super().options() | {"betas": self.betas}


class Misclassified(Estimated):
    """A yes-or-no x, coded 1 and 0, whose record w is sometimes the other one.

    Args:
        sensitivity: P(w = 1 | x = 1): a number, one for each row, or a `Beta` distribution if it
            is uncertain. After k right of m, that is `Beta(k + 1, m - k + 1)`.
        specificity: P(w = 0 | x = 0), likewise. The two must sum to more than 1.

    Example:
        >>> Misclassified(0.8, 0.9)(torch.tensor([[0.0], [1.0]])).mean
        tensor([[0.1000],
                [0.8000]])
    """

    additive = False
    pure = ("sensitivity", "specificity")
    _axes: ClassVar[dict[str, int]] = {"sensitivity": 1, "specificity": 1}

    def __init__(self, sensitivity: Any, specificity: Any) -> None:
        given = {"sensitivity": sensitivity, "specificity": specificity}
        self.betas: dict[str, list[float]] = {}
        for name, value in given.items():
            if isinstance(value, Beta) and value.batch_shape.numel() == 1:
                a, b = self.betas[name] = [float(value.concentration1), float(value.concentration0)]
                given[name] = a / (a + b)
            elif isinstance(value, Distribution) or hasattr(value, "rvs"):
                raise TypeError(
                    f"{name} must be a probability, or one Beta distribution of Pyro or torch such "
                    f"as dist.Beta(41., 11.), not {value!r:.60}."
                )
        ErrorLaw.__init__(self, **given)
        self._from(digest(*self.betas.values()) if self.betas else None)

    @property
    def binary(self) -> tuple[int, ...]:
        return (0,)

    def conform(self, rows: int, d: int) -> Self:
        if d != 1:
            raise ValueError(
                f"Misclassified describes one column, and w has {d}. Give each column its own "
                "error, as in error=[me.errors.Misclassified(0.8, 0.9), 0.3]."
            )
        return super().conform(rows, d)

    def scaled(self, factor: float) -> Self:
        """The law whose two rates of misclassification are `factor` times as large."""
        law, betas = ErrorLaw.scaled(self, factor), self.betas if factor else {}
        law.betas = {name: [a + b - factor * b, factor * b] for name, (a, b) in betas.items()}
        return law._from(self.study if factor else None)

    def reachable(self) -> tuple[float, float]:
        """The least and the greatest share of ones in w that the law may give."""
        from scipy.special import betaincinv

        best = {name: float(value.mean()) for name, value in self._given.items()}
        best |= {name: float(betaincinv(a, b, 0.999)) for name, (a, b) in self.betas.items()}
        return 1 - best["specificity"], best["sensitivity"]

    def state(self) -> State:
        saved, tensors = super().state()
        return saved | {"betas": self.betas}, tensors

    @classmethod
    def _restore(cls, saved: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        return super()._restore(saved, tensors)._copy(betas=saved["betas"])._from(saved["study"])

    def _new_unknowns(self, names: Sequence[str] | None) -> Accuracy:
        return Accuracy(self.betas, study=self.study, names=names)

    def _check(self, name: str, value: Tensor) -> None:
        super()._check(name, value)
        problem = f"{self._title(name)} is not above 0 and at most 1"
        require((value > 0) & (value <= 1), problem, "Give a probability, such as 0.9 for 90%.")

    def _rescale(self, factor: Any) -> dict[str, Tensor]:
        return {name: 1 - factor * (1 - as_tensor(self._given[name], name)) for name in self._axes}

    def _standardize(self, loc: Tensor, scale: Tensor) -> dict[str, Tensor]:
        return {}  # a yes-or-no column keeps its coding

    def _derive(self) -> dict[str, Tensor]:
        wrong = 2 - self._given["sensitivity"] - self._given["specificity"]
        require(
            wrong < 1,
            "error's sensitivity and specificity sum to 1 or less",
            "Such a record is no better than chance. Give the chances of a right record, and "
            "check that w is 1 for yes.",
        )
        return {"sd": (wrong / 2).sqrt().clamp(min=_LEAST_SD)}

    def _distribution(self, x: Tensor) -> dist.TorchDistribution:
        rates = self._given | ({} if self.unknowns is None else self.unknowns())
        chance = torch.where(x > 0.5, rates["sensitivity"].to(x), 1 - rates["specificity"].to(x))
        return dist.Independent(dist.Bernoulli(chance, validate_args=False), 1, False)
