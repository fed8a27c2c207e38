"""The error law, estimated from repeated measurements."""

from typing import Any

import numpy as np

from .. import data
from ..data import Cells
from ..model.laws import ErrorLaw
from ..model.laws.replicated import ReplicatedMultivariateNormal, ReplicatedNormal


def from_replicates(*measurements: Any, shifts: bool = True) -> tuple[Any, ErrorLaw]:
    """Average repeated measurements, and estimate the normal error of that average.

    Measurement r of row i is `x[i] + shift[r] + u[i, r]`, with independent u ~ N(0, Σ). The shifts
    are what all rows share on one occasion, such as a drift between two exams. They are fitted by
    least squares and average to zero over the measurements made, and Σ is the covariance of the
    residuals. For two complete replicates that is half the covariance of their difference. The
    mean of a row's k measurements has the error covariance Σ / k.

    Args:
        *measurements: Two or more, each (n,) or (n, d), with NaN where nothing was measured.
            Frames with the same column names are matched by name; frames with no name in common
            (`sbp1`, `sbp2`), by position.
        shifts: If false, occasions have no shifts and any difference between them is error.

    Returns:
        w, each row's mean (NaN if it was never measured), labelled like the first pandas or
        polars argument and otherwise an array; and the law of its error. That is a `Normal` with
        the sd `error.scale` if d = 1, and else a `MultivariateNormal` with `error.cov`; either is
        per row where the counts differ. `error.replicate_covariance` is Σ, (d, d).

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
    data.choose("shifts", shifts, (True, False))
    given = [
        data.read_covariates(value, f"measurement {number}")
        for number, value in enumerate(measurements, 1)
    ]
    index = data.shared_index(given)
    named = next((cells for cells in given if cells.names), given[0])
    values = np.stack([_read(cells, named) for cells in given], axis=1)  # (n, replicates, d)
    seen = ~np.isnan(values)
    titles = [named.title(j).replace(named.argument, "w", 1) for j in range(values.shape[2])]

    means, single, dof = _estimate(values, seen, shifts, titles)
    # Two columns' means share error only through the occasions on which both were measured.
    counts = np.maximum(seen.sum(1), 1)
    together = np.einsum("nrj,nrk->njk", seen, seen, dtype=np.float64)
    share = together / (counts[:, :, None] * counts[:, None, :])
    diagonal = np.arange(len(single))
    share[:, diagonal, diagonal] = 1 / counts
    complete = share[~np.isnan(means).any(1)]
    if len(complete) and (complete == complete[0]).all():
        share = complete[:1].copy()
    kind = ReplicatedNormal if len(single) == 1 else ReplicatedMultivariateNormal
    law = kind(single, share, dof, index, named.names)
    return _labelled(means, measurements, given, named, index), law


def _read(cells: Cells, named: Cells) -> np.ndarray:
    """One measurement as (n, d), with its columns in the order of `named`."""
    d = len(named.columns)
    if len(cells.columns) != d:
        raise ValueError(
            f"{cells.argument} has {len(cells.columns)} column(s) but {named.argument} has {d}. "
            "Give every covariate each time, with NaN where it was not measured."
        )
    if cells.names and named.names and d > 1:
        if set(cells.names) == set(named.names):
            cells = cells.select(named.names)
        elif any(
            a != b and a in named.names for a, b in zip(cells.names, named.names, strict=True)
        ):
            raise ValueError(
                f"{cells.argument} has the columns {data.listed(cells.names)} and "
                f"{named.argument} has {data.listed(named.names)}, which match neither by name "
                "nor by position. Give them the same names."
            )
    values = cells.numbers().reshape(cells.rows, d)
    if (infinite := np.isinf(values)).any():
        raise ValueError(
            f"{cells.argument} is infinite in {cells.place(infinite)}. Use NaN where nothing was "
            "measured."
        )
    return values


def _estimate(
    values: np.ndarray, seen: np.ndarray, shifts: bool, titles: list[str]
) -> tuple[np.ndarray, np.ndarray, float]:
    """The rows' means (n, d), the covariance of one measurement (d, d), and its dof."""
    n, _, d = values.shape
    means, residuals, dofs = np.empty((n, d)), [], []
    for j in range(d):
        means[:, j], residual, dof = _two_way(values[..., j], seen[..., j], shifts)
        if dof < 1:
            raise ValueError(
                f"Too few rows of {titles[j]} were measured more than once to estimate its "
                "error. At least two are needed, and dozens for a useful estimate."
            )
        residuals.append(residual)
        dofs.append(dof)
    variance = np.array([np.square(r).sum() / dof for r, dof in zip(residuals, dofs, strict=True)])

    correlation = np.eye(d)
    for j, k in zip(*np.triu_indices(d, 1), strict=True):
        both = seen[..., j] & seen[..., k]
        a, b = (
            residuals[column]
            if (both == seen[..., column]).all()
            else _two_way(values[..., column], both, shifts)[1]
            for column in (j, k)
        )
        size = np.linalg.norm(a) * np.linalg.norm(b)
        if size > 0:
            correlation[j, k] = correlation[k, j] = np.vdot(a, b) / size
        elif both.any() and variance[j] > 0 and variance[k] > 0:
            raise ValueError(
                f"{titles[j]} and {titles[k]} were too seldom repeated together to estimate how "
                "their errors are correlated. Call from_replicates on each alone."
            )
    if np.linalg.eigvalsh(correlation)[0] < 1e-10:
        raise ValueError(
            "The error covariance of these measurements is not positive definite: too few rows "
            "were repeated, or one column is computed from the others. Leave such a column out, "
            "or call from_replicates on each column alone."
        )
    sd = np.sqrt(variance)
    single = correlation * np.outer(sd, sd)
    np.fill_diagonal(single, variance)
    return means, single, float(min(dofs))


def _two_way(
    values: np.ndarray, seen: np.ndarray, shifts: bool
) -> tuple[np.ndarray, np.ndarray, int]:
    """Fit row + occasion to the `seen` cells of (n, replicates) values by least squares.

    Returns:
        The rows' effects (n,), the residuals (zero where unseen), and their degrees of freedom.
    """
    counts = seen.sum(1)
    weights = seen / np.maximum(counts, 1)[:, None]
    # Differences from a row's first value are exactly zero for a column that has no error.
    first = values[np.arange(len(values)), seen.argmax(1)]
    offsets = np.where(seen, values - first[:, None], 0.0)
    dof = int(counts.sum() - (counts > 0).sum())
    if shifts and dof:
        # The normal equations of the shifts, once the rows' effects are eliminated.
        normal = np.diag(seen.sum(0)) - seen.T @ weights
        within = offsets - seen * (weights * offsets).sum(1, keepdims=True)
        shift, _, rank, _ = np.linalg.lstsq(normal, within.sum(0), rcond=1e-10)
        offsets = offsets - seen * (shift - np.average(shift, weights=seen.sum(0)))
        dof -= int(rank)
    centre = (weights * offsets).sum(1)
    residuals = offsets - seen * centre[:, None]
    # A column such as age may differ between occasions by its shift alone, and rounding.
    if np.abs(residuals).max(initial=0) <= 64 * np.spacing(np.abs(values[seen]).max(initial=0)):
        residuals = np.zeros_like(residuals)
    return np.where(counts > 0, first + centre, np.nan), residuals, dof


def _labelled(
    means: np.ndarray, measurements: tuple[Any, ...], given: list[Cells], named: Cells, index: Any
) -> Any:
    """The means, in the kind of container that the measurements came in."""
    for value, cells in zip(measurements, given, strict=True):
        if cells.index is not None and hasattr(value, "iloc"):
            import pandas as pd

            if value.ndim == 1:
                return pd.Series(means[:, 0], index=index, name=value.name)
            columns = value.columns if cells is named else named.names
            return pd.DataFrame(means, index=index, columns=columns)
    if named.names:
        import narwhals as nw

        columns = dict(zip(named.names, means.T, strict=True))
        source = next(v for v, cells in zip(measurements, given, strict=True) if cells is named)
        wrapped = nw.from_native(source, allow_series=True, pass_through=True)
        if not isinstance(wrapped, nw.DataFrame | nw.Series):
            return columns
        frame = nw.from_dict(columns, backend=wrapped.implementation)
        return (frame if named.is_frame else frame[named.names[0]]).to_native()
    return means[:, 0] if len(given[0].shape) == 1 else means
