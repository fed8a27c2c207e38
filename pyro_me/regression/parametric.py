"""Trying a user's parametric curve on the data, and finding where its parameters start."""

import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.lattice import lattice
from pyro_me.core.tensors import gradient
from pyro_me.data import Table, listed
from pyro_me.errors.base import ErrorLaw
from pyro_me.model.regression import RegressionModel
from pyro_me.networks.parametric import Parametric
from pyro_me.regression.units import Units

# A vague prior's sd, in the largest of a parameter's start, its least-squares estimate, and its
# standard error from one row whose noise is the whole spread of y.
VAGUE = 10.0
STARTS = 12  # draws from the priors, from which least squares starts too
ROWS = 2000
PROBES = 32  # true values of each row, at which the function is tried
LEAST_DEFINED = 0.25  # the share of them at which it must be finite
FARTHEST = 5.0  # sds of the error, by which a positive x may be measured below zero
_FAR = 1e6  # a residual that stands for NaN
NEGLIGIBLE = 20.0  # in the log posterior, below the best least squares


def start(model: RegressionModel, table: Table, law: ErrorLaw, units: Units) -> None:
    """Give the model's curve these units, check it, and move it to a least-squares fit on w."""
    curve, inside = model.network, model.z_inside
    assert isinstance(curve, Parametric)
    scalings = [units.w, units.z][: 1 + inside]
    curve.x_units = [np.hstack([vars(s)[key] for s in scalings]).tolist() for key in vars(units.w)]
    curve.y_units = [float(units.y.loc), float(units.y.scale)]
    model.uncentre(torch.from_numpy(units.z.forward(0.0)))
    points = model.inputs(law.center(torch.tensor(table.w)), torch.tensor(table.z))
    rows = torch.randperm(len(points))
    rows = (rows if law.absent is None else rows[~law.absent[rows].any(1)])[:ROWS].sort().values
    _require_torch(curve, points[rows])
    curve.positive = [j for j in range(table.w.shape[1]) if _needs_positive(curve, points[rows], j)]
    _require_finite(model, table, law, units)
    rows = rows[(points[rows][:, curve.positive] >= 0).all(1)]
    with torch.no_grad():
        rows = rows[curve.evaluate(points[rows], curve.reported()).isfinite()]
    if len(rows):
        _require_gradients(curve, points[rows])
        _least_squares(model, curve, points[rows], table, rows.numpy(), units)


def _values(curve: Parametric) -> str:
    return ", ".join(f"{name}={value.item():.4g}" for name, value in curve.reported().items())


@torch.enable_grad()
def _require_torch(curve: Parametric, points: Tensor) -> None:
    """Refuse a function that torch cannot differentiate and batch, or that mixes its points."""
    # More points than columns, so that x[:, 0] cannot pass for x[0].
    d, here = points.shape[1], curve.unconstrained().detach().requires_grad_()
    points = points.repeat(1 + (d + 2) // len(points), 1).requires_grad_()
    layout = "(points,)" if d == 1 else f"({d}, points), so that x[0] is the first column"

    def call(at: Tensor, unconstrained: Tensor) -> Any:
        return curve.call(at.clone(), curve.constrained(unconstrained))

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # torch's, of what the next step refuses
            result = call(points, here)
        if isinstance(result, Tensor):
            torch.func.vmap(call)(points.detach().expand(2, -1, -1), here.detach().expand(2, -1))
    except Exception as cause:
        if "numpy" in str(cause).lower():
            problem = (
                "calls NumPy or SciPy, which cannot be differentiated. Use torch's functions, such "
                "as torch.exp for np.exp, and tensors for arrays"
            )
        elif "vmap" in str(cause):
            problem = (
                "turns a tensor into a Python number, as math.exp, float, max and if do, or "
                "writes into one. Use torch's functions, such as torch.exp and torch.where"
            )
        else:
            problem = f"failed ({type(cause).__name__}: {cause}). x is a tensor of shape {layout}"
        raise ValueError(f"The function of me.Parametric {problem}.") from cause
    if not isinstance(result, Tensor) or result.shape != (len(points),):
        found = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else repr(result)
        raise ValueError(
            f"The function of me.Parametric must give a tensor of one value for each point, but "
            f"turned {len(points)} points into {found:.60}. x has shape {layout}."
        )
    apart = torch.cat([call(points[:1], here), call(points[1:], here)])
    if not torch.allclose(apart, result, rtol=1e-6, atol=0, equal_nan=True):
        raise ValueError(
            "The function of me.Parametric gives a point a value that depends on the other points, "
            "as x.mean() would. Work such numbers out beforehand, from w."
        )


@torch.no_grad()
def _needs_positive(curve: Parametric, points: Tensor, column: int) -> bool:
    """Whether it is NaN just below a column's zero whatever the parameters, as a power is."""
    if not points[:, column].median() > 0:
        return False
    above = points[points[:, column] > 0][:PROBES]
    below = above.clone()
    below[:, column] *= -torch.logspace(-6, 0, len(above), dtype=above.dtype)
    origin, step = above.new_tensor([curve.origin, curve.step])
    moves = torch.randn(PROBES, len(origin)).to(above) * torch.logspace(-2, 2, PROBES)[:, None]
    found = []
    for move in moves:
        values = curve.evaluate(torch.cat([above, below]), curve.constrained(origin + step * move))
        found.append(values.isfinite().view(2, -1).any(1))
    works, works_below = torch.stack(found).T
    return bool(works.any() and not (works & works_below).any())


def _require_finite(model: RegressionModel, table: Table, law: ErrorLaw, units: Units) -> None:
    """Refuse a function that is not finite at most of the true values that some row may have."""
    curve: Any = model.network
    w, z = torch.tensor(table.w), torch.tensor(table.z)
    centre, sd = law.center(w), law.sd(w)
    if law.exact is not None:
        centre, sd = centre.where(~law.exact, w), sd.where(~law.exact, 0.0)
    sd = sd.index_fill(1, torch.tensor(law.binary, dtype=torch.long), 0.0)
    probes = torch.special.ndtri(lattice(PROBES, w.shape[1]).double().clamp(1e-3, 1 - 1e-3))

    @torch.no_grad()
    def too_few(allowed: Callable[[Tensor], Tensor]) -> Tensor:
        possible, defined = torch.zeros(2, len(w))
        for x in (centre + sd * probe for probe in probes):
            inside = allowed(x) if law.lower is None else allowed(x) & (x > law.lower).all(1)
            inside &= ((x > 0) | (sd == 0))[:, curve.positive].all(1)
            possible += inside
            defined += inside & curve.evaluate(model.inputs(x, z), curve.reported()).isfinite()
        beyond = (centre < -FARTHEST * sd)[:, curve.positive].any(1)
        bad = beyond | (defined < LEAST_DEFINED * possible)
        return bad if law.absent is None else bad & ~law.absent.any(1)

    bad = too_few(lambda x: torch.ones(len(x), dtype=torch.bool))
    if bad.any() and model.prior is not None:  # whose support may leave those values out
        trial, rows = deepcopy(model), units.rows(table, law)
        trial.prepare(rows, torch.from_numpy(units.w.loc), torch.from_numpy(units.w.scale))
        given = trial.given(rows.w, rows.z if rows.context is None else rows.context, rows.error)
        prior = trial.prior(given)  # type: ignore[misc]
        bad = too_few(lambda x: prior.log_prob(units.tensor(units.w.forward(x))).isfinite().cpu())
    if bad.any():
        first = ", ".join(f"{value:.4g}" for value in centre[bad][0].tolist())
        raise ValueError(
            f"The function of me.Parametric gives NaN or infinity around x = {first}, with "
            f"{_values(curve)}, and so in {int(bad.sum()):,} of the {len(w):,} rows "
            f"({listed(table.index[bad.numpy()])}). Check those rows and the starting values. If "
            "x cannot lie there, give a prior that says so, such as me.priors.GammaMixture(lower="
            "...); if it can, keep the function finite there with x.clamp(min=...)."
        )


@torch.enable_grad()
def _require_gradients(curve: Parametric, points: Tensor) -> None:
    values = {name: v.detach().clone().requires_grad_() for name, v in curve.reported().items()}
    total = curve.call(points.clone(), values).sum()
    slopes: Any = [None] * len(values)
    if total.requires_grad:
        slopes = torch.autograd.grad(total, list(values.values()), allow_unused=True)
    for name, slope in zip(values, slopes, strict=True):
        if slope is None:
            raise ValueError(
                f"The function of me.Parametric has no gradient by {name}: it does not use it, or "
                "only in a comparison. Leave it out, or write a jump as a steep torch.sigmoid."
            )
        if not slope.isfinite():
            raise ValueError(
                f"The gradient of the function of me.Parametric by {name} is NaN or infinite at "
                f"{_values(curve)}. Change the starting values, and keep both branches of a "
                "torch.where finite, and the base of a power above zero, with x.clamp(min=1e-12)."
            )


@torch.enable_grad()
def _jacobian(function: Callable[[Tensor], Tensor], at: np.ndarray) -> np.ndarray:
    """`(values, len(at))`, in a pass for each column: the gradient of u · values is linear in u."""
    values = function(point := torch.tensor(at, requires_grad=True))
    u = torch.ones_like(values, requires_grad=True)
    columns = [gradient(each, [u]) for each in gradient(u @ values, [point], True)]
    return torch.stack(columns, 1).nan_to_num(0.0, 0.0, 0.0).numpy()


def _least_squares(
    model: RegressionModel,
    curve: Parametric,
    points: Tensor,
    table: Table,
    rows: np.ndarray,
    units: Units,
) -> None:
    """Set the curve's start, steps and vague priors, and z's effects, by a fit to these rows."""
    from scipy.optimize import least_squares

    p, q = len(curve.names), len(model.coefficients)
    origin, step = torch.tensor([curve.origin, curve.step], dtype=torch.float64)
    has_prior = torch.tensor([name in curve.priors for name in curve.names])
    z = torch.tensor(table.z[rows, :q] / units.z.scale[:q])
    sizes = np.ones(len(table.y)) * table.known.get("trials", 1) * table.known.get("exposure", 1)
    y = torch.tensor(units.y.forward(table.y / np.where(sizes > 0, sizes, 1))[rows])
    if timed := model.likelihood.response == "time":
        # The working residuals under a constant hazard, which say nothing of the curve's level.
        event, followed = table.known["event"], table.y - table.known.get("entry", 0.0)
        y = torch.tensor((event / event.mean() - followed / followed.mean())[rows])
    spread = float(y.std(correction=0)) or 1.0

    def eta(point: Tensor) -> Tensor:
        values = curve.evaluate(points, curve.constrained(origin + step * point[:p]))
        return (values - curve.y_units[0]) / curve.y_units[1] + z @ point[p:]

    def residuals(point: Tensor) -> Tensor:
        misfit = (model.likelihood.mean(eta(point)) - y) / spread
        misfit = (misfit - misfit.mean() if timed else misfit).nan_to_num(_FAR, _FAR, -_FAR)
        # A weak pull keeps a parameter from running off to its bound.
        return torch.cat([misfit, 0.01 * point[:p][has_prior]])

    @torch.no_grad()
    def at(point: np.ndarray) -> np.ndarray:
        return residuals(torch.tensor(point)).numpy()

    def loss(found: Any) -> float:
        """Minus the log posterior, were the noise normal and of unknown size."""
        prior = curve.log_prior(origin + step * torch.tensor(found.x[:p]))
        return len(y) / 2 * np.log(np.square(found.fun[: len(y)]).sum() + 1e-12) - float(prior)

    def solved(start: np.ndarray, method: str, patience: int) -> Any:
        # SciPy's first step is in proportion to the start, so it is given the parameters' own size.
        shift = np.pad((origin / step).numpy(), (0, q)) * (method == "lm")
        found = least_squares(
            lambda v: at(v - shift),
            start + shift,
            lambda v: _jacobian(residuals, v - shift),
            method=method,
            x_scale="jac",
            ftol=1e-10,
            gtol=1e-15,
            max_nfev=patience * (p + q),
        )
        found.x = found.x - shift
        return found

    starts = np.zeros((1 + STARTS * bool(curve.priors), p + q))
    if curve.priors:
        levels = lattice(STARTS, p).double().clamp(0.02, 0.98)
        starts[1:, :p] = torch.special.ndtri(levels) * has_prior
    with np.errstate(all="ignore"):
        fits = [solved(start, "trf", 50) for start in starts]
        # From the user's own start, as far as `curve_fit` would go and by its method too.
        methods = ["trf"] * (fits[0].status == 0) + ["lm"] * (len(y) >= p + q)
        fits += [solved(starts[0], method, 400) for method in methods]
    fits.sort(key=loss)
    best, curve.misfit = fits[0].x, float(np.square(fits[0].fun[: len(y)]).mean() ** 0.5)
    estimate, slopes = (origin + step * torch.tensor(best[:p])).tolist(), _jacobian(eta, best)
    # How far each must move to move the curve by one sd of y: alone, and against the others.
    size = np.sqrt(np.square(slopes).mean(0))
    alone = 1 / np.where(size > 1e-12, size, 1.0)
    correlation = (slopes * alone).T @ (slopes * alone) / len(y)
    jointly = alone * np.sqrt(np.linalg.inv(correlation + 1e-6 * np.eye(p + q)).diagonal())
    for k, name in enumerate(curve.names):
        first, unit = curve.origin[k], curve.step[k]
        if name not in curve.priors:
            sd = VAGUE * max(abs(first), abs(estimate[k]), float(jointly[k]) * unit)
            curve.vague[name] = [first, sd]
        curve.step[k] = unit * float(min(alone[k], 1.0) if name in curve.priors else alone[k])
    curve.origin, kept = estimate, [best]
    for found in (each for each in fits[1:] if loss(each) < loss(fits[0]) + NEGLIGIBLE):
        # Another mode has a ridge between itself and each better one.
        middles = (np.square(at((found.x + each) / 2)).sum() for each in kept)
        if all(middle > 2 * found.cost * (1 + 4 / len(y)) + 1e-20 for middle in middles):
            kept.append(found.x)
    moves = (step.numpy() * (each - best)[:p] / curve.step for each in kept[1:])
    curve.others = [move.tolist() for move in moves]
    with torch.no_grad():
        model.coefficients.copy_(torch.tensor(best[p:]))
