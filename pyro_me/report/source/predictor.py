"""The part of a model's source that adds up its terms."""

from typing import Any

import torch
from torch import nn

from pyro_me.data import expressions
from pyro_me.data.expressions import UNSCALED, Expression
from pyro_me.model.formula import FormulaTerm
from pyro_me.model.regression import LOG_ODDS_SCALE
from pyro_me.model.terms import ModelTerm
from pyro_me.networks.basis import COEFFICIENT_SD, Basis
from pyro_me.networks.linear import Effects, Linear, UncentredEffects
from pyro_me.networks.parametric import Parametric
from pyro_me.networks.penalty import WeightPenalty
from pyro_me.networks.varying import GaussianProcessByExposure, VaryingGaussianProcess, VaryingLine
from pyro_me.regression import parameters
from pyro_me.report.source.functions import definition
from pyro_me.report.source.page import CODE, Page, remark, total

_LINES = Linear, VaryingLine, Effects, UncentredEffects
_ROUNDING = 1e-6  # in sds, by which a zero may come back from standard units as less


def _columns(page: Page, term: ModelTerm) -> list[Expression]:
    if isinstance(term, FormulaTerm):
        return list(term.columns)
    d = len(page.state.schema.w_names)
    used = sorted(term.uses(d, page.model.context))
    return [f"x{j}" if j < d else f"z{j - d}" for j in used]


def _guarded(page: Page, expression: Expression) -> Expression:
    """With what must be positive kept so. A true value at which it is not is impossible."""
    if not isinstance(expression, tuple):
        return expression
    name, *arguments = expression
    own = [_guarded(page, each) for each in arguments]
    if (name, arguments[0]) not in expressions.restrictions(expression) or name == "/":
        return (name, *own)
    values, least = page.name("positive"), -1.0 if name == "log1p" else 0.0
    page.response.append(f"{values} = {page.expression(own[0])}")
    if any(each[0] == "x" for each in expressions.variables(arguments[0])):
        page.response.append(_possible(page, f"{values} > {least - _ROUNDING}"))
    floor = 1e-15 - 1 if least else 1e-30
    return (name, f"{CODE}{values}.clamp(min={floor!r})", *own[1:])


def _possible(page: Page, condition: str) -> str:
    return f"pyro.factor({page.site('possible')}, torch.where({condition}, 0.0, -torch.inf))"


def _table(page: Page, columns: list[Expression]) -> str:
    """Code for the columns side by side."""
    sizes = {"x": len(page.state.schema.w_names), "z": page.model.context}
    blocks, run = list[str](), list[str]()
    for each in [*columns, None]:
        if run and not (isinstance(each, str) and each[0] == run[0][0]):
            side, own = run[0][0], [int(name[1:]) for name in run]
            blocks.append(side if own == list(range(sizes[side])) else f"{side}[..., {own}]")
            run = []
        if isinstance(each, str):
            run.append(each)
        elif each is not None:
            blocks.append(f"({page.expression(_guarded(page, each))})[..., None]")
    return page.beside(blocks)


def _line(page: Page, term: ModelTerm, function: Any) -> tuple[list[str], list[str]]:
    """Its summands, and the code of each of its weights."""
    columns, d = _columns(page, term), len(page.state.schema.w_names)
    if isinstance(function, VaryingLine):
        columns = [*columns[:d], *(("*", x, z) for x in columns[:d] for z in columns[d:])]
    summands, weights, note = [], [], getattr(term, "label", "")
    if columns != [1.0]:
        name = page.normal(
            "slopes" if term.noisy else "effects", [len(columns)], COEFFICIENT_SD, note
        )
        table, weights = _table(page, columns), [f"{name}[..., {j}]" for j in range(len(columns))]
        if isinstance(function, UncentredEffects):
            table = f"({table} - w.new_tensor({page.literal(function.origin)}))"
        summands.append(f"({name} * {table}).sum(-1)")
        if page.model.likelihood.ratio == "odds ratio" and term.noisy:
            cauchy = f"dist.Cauchy(0.0, {LOG_ODDS_SCALE}).log_prob({name}).sum(-1)"
            page.unknowns.append(f"pyro.factor({page.site('moderate_odds')}, {cauchy})")
    if len(weights) < len(function.weights):
        weights.append(page.normal("level_of_y", [], COEFFICIENT_SD))
        summands.insert(0, weights[-1])
    return summands, weights


def _parametric(page: Page, term: ModelTerm, curve: Parametric) -> str:
    name, values = page.name("curve"), {}
    unknown = remark("The text of your function was not found, so this needs the fit itself.")
    lines = definition(name, curve.function) or [f"{unknown}\n{name} = fit.model.network.function"]
    page.imports |= dict.fromkeys(each for each in lines if each.startswith("import "))
    page.functions |= dict.fromkeys(each for each in lines if not each.startswith("import "))
    rows = parameters.names(page.state, parameters.CURVE)
    for (own, estimate), row in zip(curve.reported().items(), rows, strict=True):
        if own in curve.priors:
            law = page.distribution(curve.priors[own], f"network.priors[{page.literal(own)}]")
        else:  # vague, and about the estimate, so that the search starts there
            sd = curve.vague[own][1] if own in curve.vague else 1e3 * (abs(estimate.item()) or 1)
            law = f"dist.Normal(w.new_tensor({page.literal(estimate)}), {sd:.3g})"
        values[own] = page.name(own)
        page.unknowns.append(f"{values[own]} = pyro.sample({page.literal(row)}, {law})")
    points, raw = page.name("points"), []
    for j, (column, loc, scale) in enumerate(
        zip(_columns(page, term), *curve.x_units, strict=True)
    ):
        raw.append(page.expression((UNSCALED, column, loc, scale)))
        if j in curve.positive:
            page.response.append(_possible(page, f"{raw[-1]} > {-_ROUNDING * scale:.1g}"))
            raw[-1] = f"({raw[-1]}).clamp(min=1e-30)"
    joined = raw[0] if len(raw) == 1 else f"torch.stack(torch.broadcast_tensors({', '.join(raw)}))"
    arguments = "".join(f", {own}={value}" for own, value in values.items())
    page.response += [
        remark("The curve is in the units of the data. Where it is not finite, x is impossible."),
        f"{points} = {joined}",
        f"values = {name}({points}{arguments})",
        _possible(page, "values.isfinite()"),
    ]
    return expressions.text(
        ("/", ("-", "values.nan_to_num(0.0, 0.0, 0.0)", curve.y_units[0]), curve.y_units[1]),
        digits=page.digits,
    )


def _curve(page: Page, term: ModelTerm, function: nn.Module) -> list[str]:
    columns, summands = _columns(page, term), []
    if isinstance(function, GaussianProcessByExposure):
        exposures = [columns[j] for j in function.binary]
        slopes = page.normal("slopes", [len(exposures)], COEFFICIENT_SD)
        summands.append(f"({slopes} * {_table(page, exposures)}).sum(-1)")
        columns = [columns[j] for j in function.order]
        function = VaryingGaussianProcess(function.inputs, len(function.inducing), function.by)
    name = page.name("curve" if isinstance(function, Basis) else "network")
    page.part(name, function, "networks", term.name, getattr(term, "label", ""))
    if hasattr(function, "restart_in_standard_units"):
        page.parts.append(f"{name}.restart_in_standard_units()")
    if penalty := WeightPenalty.of(function):
        given = {key: float(f"{value:.7g}") for key, value in penalty._asdict().items() if value}
        page.parts.append(f"{page.call('me.networks.WeightPenalty', given)}.attach({name})")
    value = f"{name}({_table(page, columns)})[..., 0]"
    if (factor := getattr(term, "factor", None)) is not None:
        value += f" * ({page.expression(factor)})"
    return [*summands, value]


def _sum(page: Page, functions: dict[ModelTerm, Any]) -> None:
    offset = float(page.model.offset)
    summands = [f"{offset:.7g}"] * (abs(offset) > _ROUNDING)
    for term, function in functions.items():
        if type(function) in _LINES:
            own, page.weights[function.weights] = _line(page, term, function)
            summands += own
        elif isinstance(function, Parametric):
            summands.append(_parametric(page, term, function))
        elif isinstance(function, nn.Identity):
            summands.append(page.expression(_guarded(page, _columns(page, term)[0])))
        else:
            summands += _curve(page, term, function)
    if len(line := f"eta = {total(summands)}") < 80:
        page.response.append(line)
    else:
        page.response += [f"eta = {summands[0]}", *(f"eta = eta + {each}" for each in summands[1:])]


@torch.no_grad()
def write(page: Page) -> None:
    """Afterwards `eta` is the predictor; for a nominal y, each category's against the first."""
    if page.model.further is None:
        return _sum(page, page.model.functions)
    page.response.append("log_odds = []")
    for level in page.model.of_levels():
        _sum(page, level.functions)
        page.response.append("log_odds.append(eta)")
    page.response.append("eta = torch.stack(torch.broadcast_tensors(*log_odds), -1)")
