"""The options of `me.fit`, checked and turned into a model and a plan."""

import math
from collections.abc import Callable
from copy import deepcopy
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import nn

from pyro_me import networks
from pyro_me.core.checks import positive
from pyro_me.core.part import Part
from pyro_me.data import Schema, Table, choose, listed, whole_number
from pyro_me.data.formula import Formula
from pyro_me.data.options import FEW_COLUMNS, MAX_WITH_ANY_ERROR
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.reading import is_normal
from pyro_me.guides.wide import WIDE
from pyro_me.likelihoods import Heteroscedastic, Likelihood, Normal, StudentT
from pyro_me.model.formula import FormulaModel
from pyro_me.model.regression import RegressionModel
from pyro_me.networks.basis import Basis
from pyro_me.networks.parametric import Parametric
from pyro_me.networks.penalty import WEIGHT_PENALTY, WeightPenalty
from pyro_me.networks.varying import GaussianProcessByExposure, VaryingGaussianProcess, VaryingLine
from pyro_me.priors.imputation import Imputation
from pyro_me.regression import additive, parametric
from pyro_me.regression.law_of_x import choose_prior
from pyro_me.regression.units import Units
from pyro_me.training.plan import Plan

MAX_RESTARTS = 100
MAX_DRAWS = 2**24  # particles × batch_size × d in one step
MAX_VARYING_WEIGHTS = 1600  # of all the curves that `by` asks of a Gaussian process


def parameter_count(function: Any) -> Callable[[int], int] | None:
    """How many parameters a function has, given the columns of w; None for a flexible curve."""
    if isinstance(function, Parametric):
        return lambda d: len(function.names)
    if isinstance(function, Formula):  # whose other terms are counted once they are coded
        return None if function.smooths else lambda d: d + 1
    is_line = (
        function == "linear" if isinstance(function, str) else type(function) is networks.Linear
    )
    return (lambda d: d + 1) if is_line else None


def chosen_function(function: Any, table: Table, law: ErrorLaw, needs_kernel: bool) -> Any:
    """The function itself, or the name of the one that `"auto"` stands for."""
    d = table.w.shape[1]
    if d > MAX_WITH_ANY_ERROR and not is_normal(law):
        raise ValueError(
            f"w has {d:,} columns, and beyond {MAX_WITH_ANY_ERROR} the errors must be normal, "
            f"known and independent, but error is a {type(law.complete).__name__}. Give their sd, "
            "by column or by entry; for a percentage error, take logarithms of w first."
        )
    if not (isinstance(function, str) and function == "auto"):
        return function
    return "gaussian_process" if d <= FEW_COLUMNS or needs_kernel or law.binary else "mlp"


def assemble(
    table: Table,
    law: ErrorLaw,
    function: str | nn.Module | Formula,
    prior: Any,
    likelihood: Likelihood,
    z_inside: bool,
    penalty: float | None,
    sigma: float | None = None,
    by: Any = None,
) -> RegressionModel:
    """The untrained model that these options of `me.fit` ask for. `in_units` must follow."""
    d, q = table.w.shape[1], table.z.shape[1]
    if choose("z_inside", z_inside, (True, False)) and not q:
        raise ValueError("z_inside=True needs exact covariates: pass z, or leave z_inside out.")
    likelihood.check(table.known)
    if sigma is not None:
        _hold(likelihood, sigma, table)
    known = tuple(table.known)
    if isinstance(function, Formula):
        units = Units.of(table, likelihood.response, "float64", "cpu")
        additive.require_information(function, table, units)
        design = additive.design(function, table, units)
        parts = additive.functions(function, design), choose_prior(prior, table, law), likelihood
        return for_table(FormulaModel(function, design, *parts, q, known), table)
    function = chosen_function(function, table, law, by is not None)
    network = networks.resolve(function, d + q * z_inside)
    exposed = bool(law.binary) and type(network) is networks.GaussianProcess
    if exposed and network.inputs == (law.complete.width if law.categories else 1):
        network, exposed = networks.Linear(d), False  # any function of one category is a line
    width = len(network.weights) if exposed and not isinstance(function, str) else None  # type: ignore[arg-type]
    if columns := _by_columns(table.schema, by):
        network = _varying(network, len(columns), table, z_inside)
    if exposed:
        network = _by_exposure(d + q * z_inside, width, len(columns), law.binary)
    if penalty is not None and isinstance(network, Basis | Parametric):
        raise ValueError(
            "penalty applies to function='mlp' or your own module. This function sets its own "
            "smoothness: leave penalty out."
        )
    of_x = choose_prior(prior, table, law, not isinstance(network, Basis | Parametric))
    ridge = WEIGHT_PENALTY if penalty is None else positive("penalty", penalty)
    if penalty is not None:
        WeightPenalty(ridge).attach(network)
    model = RegressionModel(network, of_x, likelihood, q, z_inside, ridge, known, columns)
    return for_table(model, table)


def for_table(model: RegressionModel, table: Table) -> RegressionModel:
    """The model, told of the categories of y and with a law for any gaps in z."""
    schema, blocks, levels = table.schema, [], []
    if schema.y_levels:
        model.likelihood.name_levels(schema.y_levels)
    if model.likelihood.response == "categorical":
        _require_repeatable(model, table)
    for term in (schema.terms[j] for j in schema.z_gaps):
        blocks.append(block := [schema.z_names.index(name) for name in term.names])
        seen = np.unique(table.z[~table.z_absent[:, block[0]], block[0]])  # type: ignore[index]
        levels.append(len(term.levels) if term.levels else 2 * (len(seen) == 2))
    if blocks:
        model.imputation = Imputation(table.w.shape[1], table.z.shape[1], blocks, levels)
    return model


def _require_repeatable(model: RegressionModel, table: Table) -> None:
    """Refuse what cannot be had once for each category of y."""
    if not isinstance(model, FormulaModel) and model.is_parametric:
        raise ValueError(
            'likelihood="categorical" takes no me.Parametric, whose parameters have one value '
            "each. Write the model yourself, for me.train."
        )
    if table.groups or table.subjects:
        raise ValueError(
            'likelihood="categorical" takes no groups or subjects, as each category would need '
            "random intercepts of its own. Pass a few groups as a category in z, or fit each "
            'category against the first with likelihood="bernoulli".'
        )


def in_units(model: RegressionModel, table: Table, law: ErrorLaw, units: Units) -> RegressionModel:
    """A copy of an assembled model, with what the user gave in their own units put into these."""
    model = deepcopy(model)
    if isinstance(noise := model.likelihood, Normal | StudentT) and noise.held is not None:
        noise.hold(float(noise.held) / float(units.y.scale))
    if model.is_parametric:
        parametric.start(model, table, law, units)
    if isinstance(model, FormulaModel):
        model.lay_out(additive.design(model.formula, table, units))
    return model


def _by_columns(schema: Schema, by: Any) -> tuple[int, ...]:
    """The coded columns of z that `by` stands for: a name or a position, or a list of them."""
    keys = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not all(isinstance(key, str | Integral) for key in keys):
        raise TypeError(
            f"by must name columns of z, not hold values ({type(by).__name__}). Put them in z, as "
            'in z={"sex": sex}, by="sex".'
        )
    if keys and not schema.terms:
        raise ValueError('by names columns of z, and there is no z. Pass z={"sex": sex}, by="sex".')
    names = [term.name for term in schema.terms]
    chosen = [
        choose("by", key, names)
        if isinstance(key, str)
        else names[whole_number("A position in by", key, 0, len(names) - 1)]
        for key in keys
    ]
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"by repeats a column: {listed(chosen)}. Name each column of z once.")
    owners = [term.name for term in schema.terms for _ in term.names]
    return tuple(column for column, name in enumerate(owners) if name in chosen)


def _varying(network: nn.Module, by: int, table: Table, z_inside: bool) -> Basis:
    """The network's counterpart whose dependence on x varies with `by` columns of z."""
    (n, d), q = table.w.shape, table.z.shape[1]
    if z_inside:
        raise ValueError("by and z_inside=True are two ways to let z act on x's effect: give one.")
    if type(network) is networks.Linear:
        line = VaryingLine(d + by, by)
        if n <= (size := len(line.weights) + q):
            raise ValueError(
                f"Too few rows: with by, this line has {size} parameters and needs {size + 1} "
                f"rows, but w and y have {n}. Name fewer columns in by."
            )
        return line
    if type(network) is not networks.GaussianProcess:
        raise ValueError(
            "by applies to function='linear' and to the Gaussian process. To let z act inside "
            f"this {type(network).__name__}, pass z_inside=True: its columns then follow x's."
        )
    if (1 + by) * (width := len(network.weights)) > MAX_VARYING_WEIGHTS:
        raise ValueError(
            f"by asks for {1 + by} curves of {width} weights, and the limit is "
            f"{MAX_VARYING_WEIGHTS:,} weights. Merge categories, use function='linear', or pass "
            f"function=me.networks.GaussianProcess({d}, width=...) with a smaller width."
        )
    return VaryingGaussianProcess(d, width, by)


def _by_exposure(inputs: int, width: int | None, by: int, binary: tuple[int, ...]) -> Basis:
    """A curve in the continuous inputs, which differs with the yes-or-no ones."""
    if inputs == len(binary):
        raise ValueError(
            "Every column of w is yes or no, so there is no curve to learn. Pass "
            'function="linear", or a me.Parametric formula if the exposures interact.'
        )
    return GaussianProcessByExposure(inputs - len(binary), width, len(binary) + by, binary)


def _hold(likelihood: Likelihood, sigma: Any, table: Table) -> None:
    if isinstance(likelihood, Heteroscedastic) or not isinstance(likelihood, Normal | StudentT):
        raise ValueError(
            f"sigma fixes the constant noise of likelihood='normal' or 'student_t', and the "
            f"{type(likelihood).__name__} likelihood has none. Leave sigma out."
        )
    if isinstance(sigma, bool) or not isinstance(sigma, Real):
        raise TypeError(
            f"sigma must be one number, the known scatter beyond y_sd, not {sigma!r:.60}. For an "
            "error bar on each y, pass y_sd, and sigma=0 if there is no further scatter."
        )
    if not 0 <= float(sigma) < math.inf:
        raise ValueError(f"sigma must be finite and at least 0, not {sigma}.")
    if sigma == 0 and (exact := table.known.get("y_sd", np.zeros(len(table.y))) == 0).any():
        zero = "NaN or 0" if table.known.get("censored", 0 * exact)[exact].any() else "0"
        where = (
            f"{zero} in rows {listed(table.index[exact])}" if "y_sd" in table.known else "not given"
        )
        raise ValueError(
            f"sigma=0 leaves y no noise at all where y_sd is {where}. Give every row a y_sd above "
            "zero, a limit that of the instrument that set it, or leave sigma out to learn it."
        )
    likelihood.hold(float(sigma))


def make_plan(
    table: Table, model: RegressionModel, steps: Any, particles: Any, batch_size: Any
) -> Plan:
    """The default plan, with whichever sizes were given."""
    n, d = table.w.shape
    parts = (part for part in model.modules() if isinstance(part, Part))
    plan = Plan.for_newton(table.count)
    if not isinstance(model.network, Basis | Parametric) or any(p.learning_rates() for p in parts):
        plan = Plan.for_adam(n, [model.network], wide=d > WIDE)
        if table.units:
            plan = plan.for_units(torch.from_numpy(np.bincount(table.units.codes)))
    plan = plan.given(table.count, steps, particles, batch_size)
    if (particles or batch_size) and plan.particles * plan.batch_size * d > MAX_DRAWS:
        raise ValueError(
            f"particles × batch_size × the columns of w is {plan.particles:,} × "
            f"{plan.batch_size:,} × {d}, and the limit is {MAX_DRAWS:,}. Lower the first two."
        )
    return plan
