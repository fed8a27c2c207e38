"""`from_replicates`: reading repeated measurements, and finding the law that they show."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me import data
from pyro_me.core.search import minimise
from pyro_me.data import Cells
from pyro_me.data.identifiers import Identifiers
from pyro_me.data.pooling import Pooled, pool_replicates, spread_follows_mean
from pyro_me.data.readings import labelled, read_like, read_limits
from pyro_me.data.stems import stem
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.estimated import digest
from pyro_me.errors.replicated import replicated
from pyro_me.errors.skewed import ErrorForm, SinhArcsinh
from pyro_me.errors.varying import VaryingReplicates, stand_ins

# The chance that normal replicates are given a law with more unknowns. Near that edge the two laws
# differ by little more than the data can tell, and so do the answers.
LEVEL = 0.01
FEWEST_REPEATS = 5  # readings beyond a row's first, in each level
_ROWS, _NODES, _EVALUATIONS = 1000, 20, 40  # behind the first estimate of the form


@dataclass(frozen=True, eq=False)
class Study:
    """Replicates as they were read.

    Attributes:
        values: (n, occasions, d), NaN where not measured.
        side: Likewise, -1 or 1 where a value is a limit; or None if none is.
        levels: Those of the rows, or None.
        titles: How messages name the columns.
        shifts, varying: As for `from_replicates`.
        index: The pandas index of the rows, if they had one.
        names: Those of the columns' means, if they had any.
    """

    values: np.ndarray
    side: np.ndarray | None
    levels: Identifiers | None
    titles: list[str]
    shifts: bool = True
    varying: bool | None = None
    index: Any = None
    names: tuple[str, ...] | None = None

    def in_order(self, names: tuple[str, ...]) -> "Study":
        """With its columns in this order."""
        order = [(self.names or ()).index(name) for name in names]
        titles = [self.titles[j] for j in order]
        return replace(self, values=self.values[..., order], titles=titles, names=names)

    def law(self, every_reading: bool = False) -> tuple[np.ndarray, ErrorLaw]:
        """The rows' means, and the simplest law that suits them or that has `every_reading`."""
        pooled = pool_replicates(self.values, self.shifts and self.side is None, self.titles)
        simple = not (every_reading or self.levels or self.side is not None)
        normal = replicated(pooled.single, pooled.share, pooled.dof, self.index, self.names)
        normal = normal.with_scatter(pooled.scatter)
        tried = bool(self.varying)
        if self.varying is None and pooled.single.any():
            codes = self.levels.codes if self.levels else None
            tried = self.side is not None or spread_follows_mean(pooled, codes) < LEVEL
        if simple and not (tried and pooled.single.any()):
            return pooled.means, normal
        fit = _FirstFit(self, pooled)
        found = fit.best(varying=False)
        if tried:
            richer = fit.best(varying=True, start=found.point)
            if self.varying or richer.chance(found) < LEVEL:
                found, simple = richer, False
        return pooled.means, normal if simple else fit.law(found)


@dataclass(frozen=True)
class _Estimate:
    """The `free` entries of a form are among the `point`, which ends with those of the law of x."""

    point: Tensor
    free: Tensor
    cost: float

    def chance(self, simpler: "_Estimate") -> float:
        """That of the likelihood ratio."""
        from scipy.special import chdtrc

        gain = max(simpler.cost - self.cost, 0.0)
        return float(chdtrc(int(self.free.sum() - simpler.free.sum()), 2 * gain))


class _FirstFit:
    """The form of an error from the readings alone, by maximum likelihood on some of the rows.

    Each column's true values have a sinh-arcsinh law of their own, and are integrated out on nodes
    about the rows' means. A fit starts from this, and learns the form again.
    """

    def __init__(self, study: Study, pooled: Pooled) -> None:
        self.study, self.pooled, self.d = study, pooled, study.values.shape[2]
        seen, count = ~np.isnan(study.values), len(study.levels.labels) if study.levels else 1
        level = np.eye(count)[study.levels.codes] if study.levels else np.ones((1, 1))
        single = np.sqrt(pooled.single.diagonal())
        self.by_level = _variances_by_level(study, pooled)
        arrays = {
            "single": single[None],
            "covariance": pooled.single[None],
            "centre": np.nanmean(pooled.means, 0, keepdims=True),
            "spread": np.nanstd(pooled.means, 0, keepdims=True).clip(min=1e-300),
            "count": 1 / pooled.share.diagonal(axis1=1, axis2=2),
            "share": pooled.share,
            "level": level,
            "mean": pooled.means,
            "residual": pooled.residuals,
            "seen": seen,
        }
        self.tensors = {name: torch.tensor(value) for name, value in arrays.items()}
        if study.side is not None:
            self.tensors |= stand_ins(torch.tensor(study.values), torch.tensor(study.side))
        unit, noisy = np.where(single > 0, single, 1.0), torch.tensor(single > 0)
        root = np.linalg.cholesky(pooled.single / np.outer(unit, unit) + np.diag(single == 0))
        lower = np.tril_indices(self.d, -1)
        below, zeros = (root / root.diagonal()[:, None])[lower], torch.zeros(self.d).double()
        log_ratio = torch.tensor(self.by_level).log() / 2
        self.start = ErrorForm(log_ratio, zeros, zeros, zeros, torch.tensor(below))
        self.noisy, self.pairs = noisy, noisy[lower[0]] & noisy[lower[1]]
        self.rows = _some_rows(study.values)

    def _law(self, form: ErrorForm, free: Tensor, precision: Any = None) -> VaryingReplicates:
        tensors, levels = self.tensors, self.study.levels
        unknown = {
            "form": form.flat().tolist(),
            "free": free.nonzero()[:, 0].tolist(),
            "single": tensors["single"][0].tolist(),
            "spread": tensors["spread"][0].tolist(),
            "levels": [str(label) for label in levels.labels] if levels else [],
            "precision": precision,
            "pooled": {"dof": self.pooled.dof, "by level": self.by_level.tolist()},
        }
        study = None if precision is None else digest(self.pooled.single, self.pooled.dof)
        return VaryingReplicates.of(tensors | {"form": form.flat()[None]}, unknown, study)

    def _free(self, varying: bool) -> Tensor:
        shape = self.noisy & varying
        levels = self.noisy.expand_as(self.start.log_ratio)
        return ErrorForm(levels, shape, shape, shape, self.pairs).flat()

    def _cost(self, point: Tensor) -> Any:
        """Minus the log posterior, as a function of a point that is near this one."""
        size, d = len(self.start.flat()), self.d
        law = self._law(ErrorForm.of(point[:size], d), self._free(False))[self.rows]
        w, centre, spread = (law._given[name] for name in ("mean", "centre", "spread"))
        present, w = ~w.isnan(), w.where(~w.isnan(), centre)
        levels = (torch.arange(_NODES).double()[:, None, None] + 0.5) / _NODES
        width, places = 0.8 * law.sd(w).minimum(spread).clamp(min=1e-6 * spread), levels.logit()
        x = law.center(w) + width * places
        log_steps = (width / (levels * (1 - levels))).log()

        def cost(point: Tensor) -> Tensor:
            form, (loc, log_sd, skew, tail) = point[:size], point[size:].view(4, d)
            score, log_slope = SinhArcsinh.of(skew, tail).score(
                ((x - centre) / spread - loc) / log_sd.exp()
            )
            of_x = log_slope - score.square() / 2 - log_sd + log_steps
            moved = law._copy(_given=law._given | {"form": form[None]})
            total = ErrorForm.of(form, d).penalty() + point[size:].square().sum() / 2
            for j in self.noisy.nonzero()[:, 0].tolist():  # each column on its own
                own = present & (torch.arange(d) == j)
                terms = (moved.partial_log_prob(w, x, own) + of_x[..., j]).logsumexp(0)
                total = total - terms[present[:, j]].sum()
            return total

        return cost

    def best(self, varying: bool, start: Tensor | None = None) -> _Estimate:
        """The estimate in which the growth and the shape are free or not."""
        if start is None:
            start = torch.cat([self.start.flat(), torch.zeros(4 * self.d).double()])
        free = self._free(varying)
        moving = torch.cat([free, torch.ones(4 * self.d, dtype=torch.bool)])
        moving[len(free) - len(self.pairs) : len(free)] = False  # one column shows no correlation
        cost, rows, first = self._cost(start), len(self.rows), start

        def mean_cost(values: Tensor) -> Tensor:
            return cost(first.masked_scatter(moving, values)) / rows

        values, level = minimise(mean_cost, start[moving], evaluations=_EVALUATIONS, reach=3.0)
        return _Estimate(start.masked_scatter(moving, values), free, level * rows)

    def _precision(self, found: _Estimate) -> Tensor:
        """Of the free entries, with the law of x integrated out and all the rows counted."""
        size, repeats = len(found.free), np.maximum((~np.isnan(self.study.values)).sum(1) - 1, 0)
        with torch.inference_mode(False), torch.enable_grad():
            hessian: Any = torch.autograd.functional.hessian(self._cost(found.point), found.point)
        hessian = hessian * (repeats.sum() / repeats[self.rows].sum())
        below = torch.arange(size - len(self.pairs), size)
        hessian[below, below] = self.pooled.dof / (1 + self.start.below.square())
        kept = torch.cat([found.free, torch.ones(4 * self.d, dtype=torch.bool)])
        sizes, axes = torch.linalg.eigh(hessian[kept][:, kept])
        count = int(found.free.sum())
        return (axes / sizes.clamp(min=1.0) @ axes.T)[:count, :count].inverse()

    def law(self, found: _Estimate) -> VaryingReplicates:
        form = ErrorForm.of(found.point[: len(found.free)], self.d)
        law = self._law(form, found.free, self._precision(found).tolist())
        return law._copy(index=self.study.index, names=self.study.names, source=self.study)


def _some_rows(values: np.ndarray) -> np.ndarray:
    """Those with repeats first. Rows that copy a subject's readings count once."""
    counts = (~np.isnan(values)).sum(1).max(1)
    flat = np.nan_to_num(values.reshape(len(values), -1), nan=np.inf)
    rows = np.sort(np.unique(flat, axis=0, return_index=True)[1])
    if len(np.unique(flat[rows, 0])) < 0.9 * len(rows):  # they are alike by rounding
        rows = np.arange(len(values))
    rows = rows[counts[rows] > 0]
    shuffled = np.random.default_rng(0).permutation(rows)
    # Readings may have decided who was read again, so those rows are a fair share where they can
    # be.
    enough = (counts[shuffled[:_ROWS]] > 1).sum() >= min((counts[rows] > 1).sum(), _ROWS // 4)
    order = shuffled if enough else shuffled[np.argsort(counts[shuffled] < 2, kind="stable")]
    return np.sort(order[:_ROWS])


def _variances_by_level(study: Study, pooled: Pooled) -> np.ndarray:
    """Each level's variance of one reading over the pooled one, `(levels, d)`."""
    if study.levels is None:
        return np.ones((1, len(pooled.single)))
    member = np.eye(len(study.levels.labels))[study.levels.codes].T
    repeats = member @ np.maximum((~np.isnan(study.values)).sum(1) - 1, 0)
    squares, variance = member @ np.square(pooled.residuals).sum(1), pooled.single.diagonal()
    if (few := ((repeats < FEWEST_REPEATS) | (squares == 0))[:, variance > 0].any(1)).any():
        raise ValueError(
            f"by has levels with too few repeated readings to have an error of their own: "
            f"{data.listed(study.levels.labels[few])}. Each needs at least {FEWEST_REPEATS} that "
            "differ. Merge those levels with others, or leave by out."
        )
    ratios = squares / repeats.clip(min=1) / np.where(variance > 0, variance, 1.0)
    return np.where(variance > 0, ratios, 1.0)


def read_study(
    measurements: tuple[Any, ...], noun: str, by: Any, w_censored: Any, shifts: Any, varying: Any
) -> tuple[Study, list[Cells], Cells]:
    """The checked study, the measurements as they were given, and the first that has names."""
    data.choose("shifts", shifts, (True, False))
    data.choose("varying", varying, (None, True, False))
    given = [
        data.read_covariates(value, f"{noun} {number}")
        for number, value in enumerate(measurements, 1)
    ]
    named = next((cells for cells in given if cells.names), given[0])
    others, levels, side = list[Cells](), None, None
    if by is not None:
        others.append(cells := data.read_cells(by, "by"))
        if isinstance(by, str) or len(cells.columns) != 1 or not cells.shape:
            raise TypeError(
                f"by must hold one label for each row, such as df['sex'], not {by!r:.60}."
            )
        cells.require_complete("Give every row a level.")
        levels = Identifiers.of(cells)
    index = data.shared_index([*given, *others])
    values = np.stack([read_like(cells, named) for cells in given], axis=1)
    if w_censored is not None:
        side = _read_sides(w_censored, given, values)
    titles = [named.title(j).replace(named.argument, "w", 1) for j in range(values.shape[2])]
    names = _names_of_means(given, named)
    return Study(values, side, levels, titles, shifts, varying, index, names), given, named


def _read_sides(flags: Any, given: list[Cells], values: np.ndarray) -> np.ndarray | None:
    if values.shape[2] > 1:
        raise ValueError(
            "w_censored takes replicates of one column. Call from_replicates on each column alone, "
            "and give me.fit their errors as a list."
        )
    if isinstance(flags, list | tuple) and len(flags) == len(given):
        flags = {str(k): "none" if each is None else each for k, each in enumerate(flags)}
    cells = data.read_cells(flags, "w_censored")
    if isinstance(flags, Mapping) and cells.rows == 1:
        cells = cells.take(np.zeros(len(values), dtype=int))
    if cells.shape != values.shape[:2]:
        raise ValueError(
            f"w_censored has shape {cells.shape}. Give flags for each of the {len(given)} "
            f"measurements: a list of columns, or a table of shape {values.shape[:2]}."
        )
    data.shared_index([*given, cells])
    side = read_limits(cells, values[..., 0])[..., None]
    return side if side.any() else None


def from_replicates(
    *measurements: Any,
    shifts: bool = True,
    by: Any = None,
    w_censored: Any = None,
    varying: bool | None = None,
) -> tuple[Any, ErrorLaw]:
    """Average repeated measurements, and estimate the law of their error.

    Measurement r of row i is `x[i] + shift[r] + u[i, r]`, with independent errors u of mean zero.
    The shifts are what all rows share on one occasion, such as a drift between two exams, so they
    are not error. If rows miss different occasions and the shifts are large enough to distort their
    means, a warning says so. If the first reading decided who was measured again, no shift is
    fitted, with a warning.

    u is N(0, Σ), unless the spread within rows is seen to change with their mean. Then its sd is a
    line in x, and its law may be skewed. A fit learns the law along with everything else, so that
    its intervals carry the uncertainty of this estimate.

    Args:
        *measurements: Two or more, each (n,) or (n, d), with NaN where nothing was measured.
            Frames with the same column names are matched by name; frames with no name in common
            (`sbp1`, `sbp2`), by position.
        shifts: If false, occasions have no shifts and any difference between them is error.
        by: A label for each row. Each level has an error of its own size.
        w_censored: For each measurement, flags of the values that are only limits, coded as
            `censored` is in `me.fit`: a list of columns, or a table. No shifts are then fitted.
        varying: True always lets the sd grow and the law be skewed, and False never does.

    Returns:
        w, each row's mean (NaN if it was never measured), labelled like the first pandas or
        polars argument and otherwise an array; and the law of its error.
        `error.replicate_covariance` is Σ, (d, d), pooled over the rows: for two complete
        replicates, half the covariance of their difference. The mean of k has Σ / k, which is
        `error.scale` squared if d = 1, and else `error.cov`. The mean of `sbp1` and `sbp2` is named
        `sbp`, and that of `left` and `right`, `mean of left, right`.

    Example:
        >>> w, error = from_replicates([1.0, 5.0, 9.0], [3.0, 5.0, 7.0])
        >>> w, error.replicate_covariance
        (array([2., 5., 8.]), array([[2.]]))
    """
    if len(measurements) < 2:
        raise ValueError(
            "from_replicates needs two or more measurements, each as its own argument. If they "
            "are the columns of one array, call from_replicates(*array.T)."
        )
    study, given, named = read_study(measurements, "measurement", by, w_censored, shifts, varying)
    means, law = study.law()
    return labelled(means, measurements, given, named, study.index, study.names), law


def _names_of_means(given: list[Cells], named: Cells) -> tuple[str, ...] | None:
    """Each column's name: that of all its readings, or their stem, or `mean of` them all."""
    if not named.names:
        return None
    others = [cells.names for cells in given if cells.names and {*cells.names} != {*named.names}]
    columns = [list(dict.fromkeys(names)) for names in zip(named.names, *others, strict=True)]
    stems = [names[0] if len(names) == 1 else stem(names) for names in columns]
    return tuple(
        each
        if len(names) == 1 or (each and stems.count(each) == 1)
        else f"mean of {', '.join(names)}"
        for each, names in zip(stems, columns, strict=True)
    )
