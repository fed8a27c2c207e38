"""From a formula and a table to the terms of a model, in standard units."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from pyro_me.data import Table, listed, place
from pyro_me.data.coding import ExactCovariate
from pyro_me.data.expressions import (
    UNSCALED,
    Expression,
    label,
    restrictions,
    substituted,
    text,
    variables,
)
from pyro_me.data.formula import Formula, Smooth, mistake
from pyro_me.model.formula import (
    CURVE,
    LINE,
    MONOTONE,
    OFFSET,
    Bend,
    Design,
    FormulaTerm,
    values_of,
)
from pyro_me.model.terms import EFFECTS, NETWORK
from pyro_me.networks import GaussianProcess, Linear, Monotone
from pyro_me.networks.gaussian_process import WIDTH
from pyro_me.networks.linear import Effects
from pyro_me.networks.varying import VaryingGaussianProcess
from pyro_me.regression.units import Units

W, Z, PRODUCT = "w", "z", "product"  # the sources of coefficients: noisy, exact, and products of x
MOST_WEIGHTS = 1600  # of all the curves
MOST_COLUMNS = 500  # of the linear terms
FEWEST_VALUES = 4  # distinct ones, for a curve to be more than a parabola
MOST_KNOTS = 8
LEAST_DEFINED = 0.5  # the share of the readings at which a term in a true value must have one
_UNEXPLAINED = 1e-9  # the share of a column's variance below which the others add up to it
_ROWS = 50_000


class _Factor(NamedTuple):
    """One column of a factor: its `name`, its value in the user's units, and its mean and sd.

    `standard` is its value less that mean and over that sd.
    """

    name: str
    raw: Expression
    standard: Expression
    loc: float
    scale: float


class _Column(NamedTuple):
    """One column of a linear term: the term's label, its factors, and whether any is noisy."""

    term: str
    factors: tuple[_Factor, ...]
    noisy: bool

    @property
    def key(self) -> frozenset[str]:
        return frozenset(each.name for each in self.factors)


def _is_noisy(*each: Expression) -> bool:
    return any(name[0] == "x" for name in variables(*each))


def _times(factors: Sequence[Expression]) -> Expression:
    return reduce(lambda left, right: ("*", left, right), factors)


class _Layout:
    """A formula's variables as columns of x and z, with the readings that size its terms."""

    def __init__(self, formula: Formula, table: Table, units: Units) -> None:
        self.formula, self.table, schema = formula, table, table.schema
        self.x = torch.tensor(units.w.forward(table.w))
        self.z = torch.tensor(units.z.forward(table.z))
        self.y_scale = float(units.y.scale)
        self.levels = {term.name: term.levels for term in schema.terms if term.levels}

        def columns(side: str, names: Sequence[str], scaling: Any) -> Iterator[_Factor]:
            for j, name in enumerate(names):
                loc, scale = float(scaling.loc[j]), float(scaling.scale[j])
                yield _Factor(name, (UNSCALED, f"{side}{j}", loc, scale), f"{side}{j}", loc, scale)

        self.columns = {each.name: [each] for each in columns("x", schema.w_names, units.w)}
        for _, name, levels in schema.w_levels:
            dummies = ExactCovariate(name, levels).names
            self.columns[name] = [self.columns.pop(each)[0] for each in dummies]
            self.levels[name] = levels
        self.gaps = {schema.terms[j].name for j in schema.z_gaps}
        exact = columns("z", schema.z_names, units.z)
        self.columns |= {term.name: [next(exact) for _ in term.names] for term in schema.terms}

    def values(self, columns: Sequence[Expression]) -> Tensor:
        """At the readings, `(rows, columns)`."""
        return values_of(columns, self.x, self.z)

    def number(self, term: str, expression: Expression) -> _Factor:
        """That of an expression in numeric variables."""
        for name in self.levels.keys() & variables(expression):
            raise mistake(term, f"{name} holds categories, where numbers are needed.")
        if isinstance(expression, str):
            return self.columns[expression][0]
        risks = variables(*(each for _, each in restrictions(expression)))
        for name in self.gaps.intersection(risks):
            raise mistake(
                term,
                f"{name} has gaps, which are filled from a normal law, and {text(expression)} is "
                "not defined at all its values. Put it in data as a column of its own.",
            )
        raw = substituted(expression, lambda name: self.columns[name][0].raw)
        values = self.values([raw])[:, 0]
        defined, noisy = values.isfinite(), _is_noisy(raw)
        if not defined.all() and not (noisy and defined.double().mean() >= LEAST_DEFINED):
            raise mistake(
                term,
                f"{text(expression)} is not finite in {place(~defined.numpy(), self.table.index)}. "
                "Shift the variable, as in log(x + 1), or use s(...).",
            )
        loc, scale = float(values[defined].mean()), float(values[defined].std(correction=0)) or 1.0
        return _Factor(label(expression), raw, ("/", ("-", raw, loc), scale), loc, scale)

    def indicators(self, name: str) -> list[_Factor]:
        """Those of all the levels of a category."""
        others = self.columns[name]
        raw = reduce(lambda total, each: ("-", total, each.raw), others, 1.0)  # type: ignore[arg-type,return-value]
        share = 1 - sum(each.loc for each in others)
        scale = math.sqrt(max(share * (1 - share), 0.0)) or 1.0
        standard = ("/", ("-", raw, share), scale)
        return [_Factor(f"{name}[{self.levels[name][0]}]", raw, standard, share, scale), *others]

    def factor(self, term: str, expression: Expression, every: bool = False) -> list[_Factor]:
        """The columns of one factor; of a category, with its reference if `every`."""
        if not (isinstance(expression, str) and expression in self.levels):
            return [self.number(term, expression)]
        return self.indicators(expression) if every else self.columns[expression]

    def linear(self) -> list[_Column]:
        """A category has a column for its reference too, if the term without it is absent."""
        formula, found = self.formula, list[_Column]()
        present = {frozenset(), *map(frozenset, formula.products)}
        present |= {frozenset([each]) for smooth in formula.smooths for each in smooth.inputs}
        for factors in formula.products:
            term = ":".join(map(label, factors))
            parts = [self.factor(term, f, frozenset(factors) - {f} not in present) for f in factors]
            if len(found) + math.prod(map(len, parts)) > MOST_COLUMNS:
                raise mistake(term, f"it takes the model past {MOST_COLUMNS} coefficients.")
            for chosen in product(*parts):
                found.append(_Column(term, chosen, _is_noisy(*(each.raw for each in chosen))))
        return found

    def standardised(
        self, column: _Column, present: set[frozenset[str]]
    ) -> tuple[Expression, dict[frozenset[str], float]]:
        """The product of its standardised factors, and that as a sum of the model's columns.

        A factor is centred only if the model has the columns that this brings in.
        """
        sums, parts = {column.key: 1.0}, []
        for each in column.factors:
            if all(key - {each.name} in present for key in sums):
                shifts = {key - {each.name}: -each.loc * value for key, value in sums.items()}
                sums, size, part = sums | shifts, each.scale, each.standard
            else:
                size = math.hypot(each.loc, each.scale)
                part = ("/", each.raw, size)
            sums = {key: value / size for key, value in sums.items()}
            parts.append(part)
        return _times(parts), sums

    def curves(self, smooth: Smooth) -> Iterator[FormulaTerm]:
        """A monotone curve is a term of its own for each level."""
        name, by = smooth.label, smooth.by
        inputs = tuple(self.number(name, each).standard for each in smooth.inputs)
        if not smooth.monotone:
            inputs += () if by is None else tuple(each.standard for each in self.factor(name, by))
            yield FormulaTerm("", _is_noisy(*inputs), kind=CURVE, label=name, columns=inputs)
            return
        term = FormulaTerm("", _is_noisy(*inputs), kind=MONOTONE, label=name, columns=inputs)
        if by is None:
            yield term
        elif isinstance(by, str) and by in self.levels:
            for level in self.indicators(by):
                yield replace(term, label=f"{name} at {level.name}", factor=level.raw)
        else:
            raise mistake(name, f"a monotone curve varies only by categories: write by=C({by}).")

    def bends(self) -> tuple[list[Expression], list[Bend]]:
        """The products and the splines that stand for the exact curves in the law of x."""
        products, bends = dict[Expression, None](), dict[tuple, Bend]()
        for smooth in self.formula.smooths:
            inputs = [self.number(smooth.label, each).standard for each in smooth.inputs]
            by = [] if smooth.by is None else self.factor(smooth.label, smooth.by)
            exact = [each for each in inputs if not _is_noisy(each)]
            factors = [each.standard for each in by if not _is_noisy(each.standard)]
            pairs = [*combinations(exact, 2), *product(exact, factors)]
            products |= dict.fromkeys([*exact, *map(_times, pairs)])
            for each, factor in product(exact, [None, *factors]):
                bends[each, factor] = self._bend(each, factor)
        return list(products), list(bends.values())

    def _bend(self, expression: Expression, factor: Expression | None) -> Bend:
        """Its knots are rounded quantiles, whose number grows as the fourth root of the rows'."""
        values = self.values([expression])[:: 1 + len(self.z) // _ROWS]
        count = min(round(len(self.z) ** 0.25) - 1, MOST_KNOTS, len(values.unique()) - 2)
        levels = (torch.arange(max(count, 1)).to(values) + 0.5) / max(count, 1)
        knots = ((16 * values[:, 0].quantile(levels)).round() / 16).unique()
        width = max(round(float(knots.diff().median()), 2), 0.01) if len(knots) > 1 else 1.0
        means = ((values - knots).square() + width**2).sqrt().mean(0).round(decimals=2)
        return Bend(expression, tuple(knots.tolist()), width, tuple(means.tolist()), factor)

    def lower(self) -> tuple[float | None, ...]:
        """A true value under a logarithm or a root is positive."""
        terms = self.formula.terms().values()
        risks = [pair for term in terms for each in term for pair in restrictions(each)]
        positive = {each for name, each in risks if name not in ("/", "log1p")}
        least = {own[0].standard: own[0] for name, own in self.columns.items() if name in positive}
        noisy = (least.get(f"x{j}") for j in range(self.x.shape[1]))
        return tuple(each and -each.loc / each.scale for each in noisy)


def _named(terms: list[FormulaTerm]) -> tuple[FormulaTerm, ...]:
    """The noisy ones first, of which the first is `network`."""
    terms, curves = sorted(terms, key=lambda term: not term.noisy), 0
    for number, term in enumerate(terms):
        curves += term.kind in (CURVE, MONOTONE)
        terms[number] = replace(term, name=(term.name or f"curve_{curves}") if number else NETWORK)
    return tuple(terms)


def design(formula: Formula, table: Table, units: Units) -> Design:
    """The formula's terms for this table, in these units."""
    layout = _Layout(formula, table, units)
    linear = layout.linear()
    keys = [frozenset[str](), *(column.key for column in linear)]
    standard = {column: layout.standardised(column, set(keys)) for column in linear}
    terms = [term for smooth in formula.smooths for term in layout.curves(smooth)]
    sums: dict[str, list[dict[frozenset[str], float]]] = {}  # for each weight of each line
    has_level, level = any(term.kind == CURVE for term in terms), {keys[0]: 1.0}
    for name, noisy in ("line", True), (EFFECTS, False):
        if own := [column for column in linear if column.noisy == noisy]:
            columns, expanded = zip(*(standard[column] for column in own), strict=True)
            name_of = " + ".join(dict.fromkeys(column.term for column in own))
            terms.append(FormulaTerm(name, noisy, label=name_of, columns=columns))
            sums[name] = [*expanded, *[level] * (noisy and not has_level)]
    if not has_level and "line" not in sums:
        terms.append(FormulaTerm("level", False, label="1", columns=(1.0,)))
        sums["level"] = [level]
    offsets = [layout.number(f"offset({text(each)})", each) for each in formula.offsets]
    for number, each in enumerate(offsets, 1):
        column, name = ("*", each.standard, each.scale / layout.y_scale), f"offset_{number}"
        options: Any = {"kind": OFFSET, "label": f"offset({each.name})", "columns": (column,)}
        terms.append(FormulaTerm(name, _is_noisy(column), **options))

    weights = [each for name in sums for each in sums[name]]
    weights.append({keys[0]: -sum(each.loc for each in offsets) / layout.y_scale})
    sources = {c: (PRODUCT if len(c.factors) > 1 else W) if c.noisy else Z for c in linear}
    reported = sorted(linear, key=lambda column: (W, Z, PRODUCT).index(sources[column]))
    matrix = [
        tuple(layout.y_scale * each.get(key, 0.0) for each in weights)
        for key in [keys[0], *(column.key for column in reported)]
    ]
    products, bends = layout.bends()
    exact = [*(standard[c][0] for c in linear), *(each.standard for each in offsets), *products]
    derived = [each for each in exact if isinstance(each, tuple) and not _is_noisy(each)]
    factors = [[e.standard for e in column.factors if _is_noisy(e.raw)] for column in linear]
    factors += [[each.standard] for each in offsets if _is_noisy(each.raw)]
    straight = all(len(own) < 2 and all(isinstance(e, str) for e in own) for own in factors)
    return Design(
        terms=_named(terms),
        derived=tuple(dict.fromkeys(derived)),
        bends=tuple(bends),
        lower=layout.lower(),
        rigid=not formula.smooths,
        straight=straight and not formula.smooths,
        names=tuple((sources[c], ":".join(each.name for each in c.factors)) for c in reported),
        matrix=tuple(matrix),
    )


def functions(formula: Formula, design: Design) -> list[nn.Module]:
    """An untrained function for each term. A Gaussian process has a level of its own."""
    has_level = any(term.kind == CURVE for term in design.terms)

    def function(term: FormulaTerm) -> nn.Module:
        inputs = len(term.columns)
        if term.kind == OFFSET:
            return nn.Identity()
        if term.kind == LINE:
            return Linear(inputs) if term.noisy and not has_level else Effects(inputs)
        smooth = next(each for each in formula.smooths if term.label.startswith(each.label))
        if smooth.monotone:
            return Monotone(smooth.monotone, intercept=False)
        own = len(smooth.inputs)
        if by := inputs - own:
            return VaryingGaussianProcess(own, WIDTH[own], by)
        return GaussianProcess(own)

    found = [function(term) for term in design.terms]
    curves = [(t, f) for t, f in zip(design.terms, found, strict=True) if t.kind == CURVE]
    sizes = {term.label: sum(map(torch.numel, each.parameters())) for term, each in curves}
    if sum(sizes.values()) > MOST_WEIGHTS:
        raise mistake(
            max(sizes, key=sizes.__getitem__),
            f"the curves have {sum(sizes.values()):,} weights in all, and the limit is "
            f"{MOST_WEIGHTS:,}. Merge categories, or make some of the curves lines.",
        )
    return found


def require_information(formula: Formula, table: Table, units: Units) -> None:
    """Refuse a curve through too few values, and a term that the earlier ones add up to."""
    layout = _Layout(formula, table, units)
    lines: dict[Expression, tuple[str, str]] = {}
    for smooth in formula.smooths:
        for each in smooth.inputs:
            factor = layout.number(smooth.label, each)
            if (count := len(layout.values([factor.standard]).unique())) < FEWEST_VALUES:
                raise mistake(
                    smooth.label,
                    f"{factor.name} has only {count} values, too few for a curve. Enter it as a "
                    f"line, or as categories with C({factor.name}).",
                )
            lines[factor.standard] = smooth.label, smooth.label
    curves, linear = len(lines), layout.linear()
    keys = {frozenset[str](), *(column.key for column in linear)}
    names = [*lines.values(), *((c.term, ":".join(e.name for e in c.factors)) for c in linear)]
    if len(table.y) <= len(names) + 1:
        raise ValueError(
            f"Too few rows: the formula has {len(names) + 1} coefficients and needs "
            f"{len(names) + 2} rows, but data has {len(table.y)}. Leave some terms out."
        )
    if not names:
        return
    values = layout.values([*lines, *(layout.standardised(c, keys)[0] for c in linear)])
    values = values[values.isfinite().all(1)]
    gram = np.atleast_2d(values.T.cov(correction=0).numpy())
    for j, (term, name) in list(enumerate(names))[curves:]:
        shares = np.linalg.lstsq(gram[:j, :j], gram[:j, j], rcond=None)[0] if j else np.empty(0)
        if gram[j, j] - shares @ gram[:j, j] <= _UNEXPLAINED * max(gram[j, j], 1e-9):
            others = [names[k][1] for k in np.flatnonzero(np.abs(shares) > 1e-4)]
            fault = f"is collinear with {listed(others)}" if others else "is the same in every row"
            raise mistake(
                term,
                f"its column {name} {fault}, so its effect cannot be told. Leave one term out, "
                "write a * b for a:b, or merge categories that never occur together.",
            )
