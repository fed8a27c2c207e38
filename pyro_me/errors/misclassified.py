"""An exposure in categories that is sometimes recorded wrongly."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions import Beta, Distribution

from pyro_me import data
from pyro_me.core.columns import as_dummies, as_positions
from pyro_me.data.labels import portable
from pyro_me.errors.arguments import as_tensor, require
from pyro_me.errors.base import IMPOSSIBLE, ErrorDistribution, ErrorLaw, ErrorUnknowns, State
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

    @staticmethod
    def from_matrix(table: Any) -> "MisclassifiedLevels":
        """An x in any number of categories, whose record w is sometimes another one.

        Args:
            table: A square table, with a row for each true category and a column for each recorded
                one. It holds chances, which sum to 1 in each row; or the counts of a validation
                study of other people, whose uncertainty a fit then carries. A frame's columns name
                the categories, and otherwise they are 0, 1, 2 and so on. The first is the
                reference.

        Example:
            >>> Misclassified.from_matrix([[0.9, 0.1, 0], [0.2, 0.7, 0.1], [0, 0.1, 0.9]])
            MisclassifiedLevels(0, 1, 2)
        """
        return MisclassifiedLevels.of(*_read_matrix(table))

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


class Confusion(ErrorUnknowns):
    """The chance of each record given each true category, under the `counts` of a study.

    Each row's prior is Dirichlet(1/2, ..., 1/2), Jeffreys'.
    """

    def __init__(self, counts: list[list[float]], levels: list[Any], **identity: Any) -> None:
        super().__init__(**identity)
        self.counts, self.levels = counts, levels
        logs = (torch.tensor(counts) + 0.5).log()
        self.logits = nn.Parameter(logs[:, 1:] - logs[:, :1])

    def forward(self) -> Tensor:
        """The log chances."""
        return nn.functional.pad(self.logits, (1, 0)).log_softmax(1)

    def penalty(self) -> Tensor:
        return -(
            (torch.tensor(self.counts, device=self.logits.device) + 0.5) * self.forward()
        ).sum()

    def reported(self) -> dict[str, Tensor]:
        right = zip(self.levels, self.forward().diagonal().exp().unbind(), strict=True)
        return {self.label("sensitivity", level=str(level)): value for level, value in right}

    def options(self) -> dict[str, Any]:
        return super().options() | {"counts": self.counts, "levels": self.levels}


class MisclassifiedLevels(Estimated):
    """x and w are positions among `levels`, or `as_dummies`. It is always conformed.

    Attributes:
        levels: The labels of the categories.
        counts: Those of the study, or None if the chances are known.
    """

    additive = False
    _axes: ClassVar[dict[str, int]] = {"chances": 2}
    levels: list[Any]
    counts: list[list[float]] | None

    @classmethod
    def of(cls, chances: np.ndarray, levels: Sequence[Any], counts: Any = None) -> Self:
        counts = None if counts is None else counts.tolist()
        saved = {"d": 1, "rows": 1, "levels": list(levels), "counts": counts}
        saved["study"] = counts and digest(counts)
        return cls._restore(saved, {"chances": torch.tensor(chances)[None]})

    @property
    def binary(self) -> tuple[int, ...]:
        return tuple(range(self.width))

    @property
    def width(self) -> int:
        return self._d or 1

    def as_dummies(self) -> Self:
        """The law of a column of 0 and 1 for each level but the first."""
        return self._copy(_d=len(self.levels) - 1)._with()

    def of_columns(self, positions: Sequence[int]) -> Self:
        """One column stands for the position of the level."""
        return self._copy(_d=1)._with() if len(positions) == 1 < self.width else self

    @property
    def categories(self) -> dict[int, tuple[Any, ...]]:
        return {0: tuple(self.levels)}

    def chances(self) -> np.ndarray:
        """Of each record, given each true category."""
        return self._given["chances"][0].cpu().double().numpy()

    def scaled(self, factor: float) -> Self:
        """The law under which each wrong record is `factor` times as likely."""
        chances = ErrorLaw.scaled(self, factor).chances()
        if (chances < 0).any():
            raise ValueError(
                f"factor={factor:g} makes the chance of a wrong record exceed 1. Give a smaller "
                "one."
            )
        counts = chances * np.sum(self.counts, 1, keepdims=True) if self.counts and factor else None
        return self.of(chances, self.levels, counts)._copy(_d=self._d)._with()

    def arguments(self) -> dict[str, tuple[Any, int]]:
        return {}

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        return self

    def state(self) -> State:
        saved, tensors = super().state()
        return saved | {"levels": self.levels, "counts": self.counts}, tensors

    def __repr__(self) -> str:
        return f"MisclassifiedLevels({data.listed(self.levels, 10)})"

    @classmethod
    def _restore(cls, saved: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        law = super()._restore(saved, tensors)
        return law._copy(levels=saved["levels"], counts=saved["counts"])._from(saved["study"])

    def _new_unknowns(self, names: Sequence[str] | None) -> Confusion:
        return Confusion(self.counts or [], self.levels, study=self.study, names=names)

    def _rescale(self, factor: Any) -> dict[str, Tensor]:
        chances = self._given["chances"]
        return {"chances": torch.eye(chances.shape[-1]).to(chances).lerp(chances, factor)}

    def _standardize(self, loc: Tensor, scale: Tensor) -> dict[str, Tensor]:
        return {}  # positions stay as they are

    def _derive(self) -> dict[str, Tensor]:
        wrong = 1 - self._given["chances"].diagonal(dim1=1, dim2=2).mean(1, keepdim=True)
        return {"sd": wrong.clamp(min=_LEAST_SD**2).sqrt().expand(1, self.width)}

    def _log_chances(self, like: Tensor) -> Tensor:
        if self.unknowns is not None:
            return self.unknowns().to(like)
        return self._given["chances"][0].log().clamp(min=IMPOSSIBLE).to(like)

    def _distribution(self, x: Tensor) -> ErrorDistribution:
        return ErrorDistribution(self, x, has_rsample=False)

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor:
        return self._log_chances(self._derived["sd"])[
            as_positions(x).long(), as_positions(w).long()
        ]

    def _draw(self, x: Tensor) -> Tensor:
        logits = self._log_chances(like := self._derived["sd"])[as_positions(x).long()]
        drawn = dist.Categorical(logits=logits).sample()
        return (drawn[..., None] if self.width == 1 else as_dummies(drawn, self.width + 1)).to(like)


def _read_matrix(table: Any) -> tuple[np.ndarray, list[Any], np.ndarray | None]:
    """The chances, the labels, and the counts if it holds counts."""
    cells = data.read_cells(table, "table")
    size = cells.rows
    if cells.shape != (size, size) or size < 2:
        raise ValueError(
            f"table has shape {cells.shape}. Give a square table, with a row for each true "
            "category and a column for each recorded one."
        )
    cells.require_complete("Give 0 for a record that is never made.")
    values = cells.numbers()
    levels = [portable(label) for label in getattr(table, "columns", cells.names or range(size))]
    if cells.index is not None and list(cells.index) != list(range(size)):
        rows = [portable(label) for label in cells.index]
        if sorted(map(str, rows)) != sorted(map(str, levels)):
            raise ValueError(
                f"table has the rows {data.listed(rows)} and the columns {data.listed(levels)}. "
                "Give both the same categories."
            )
        values = values[[[*map(str, rows)].index(str(label)) for label in levels]]
    totals = values.sum(1, keepdims=True)
    are_chances = np.allclose(totals, 1, atol=0.02)
    if (values < 0).any() or not totals.all() or not (are_chances or not (values % 1).any()):
        turned = " Its columns do: transpose it." * np.allclose(values.sum(0), 1, atol=0.02)
        raise ValueError(
            "table must hold chances that sum to 1 in each row, or the counts of a study with some "
            f"people in each true category.{turned}"
        )
    if np.linalg.svd(values / totals, compute_uv=False)[-1] < _LEAST_SD:
        raise ValueError(
            "table gives some true categories, or mixtures of them, almost the same records, so "
            "their effects cannot be told apart. Merge those categories."
        )
    counts = None if are_chances else values
    return (
        (values / totals if are_chances else (values + 0.5) / (totals + size / 2)),
        levels,
        counts,
    )
