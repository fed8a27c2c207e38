"""A formula, read into plain data. formulaic expands its operators, and nothing in it is run."""

import ast
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pyro_me.data.expressions import (
    FUNCTIONS,
    OPERATORS,
    Expression,
    applied,
    label,
    substituted,
    text,
    variables,
)
from pyro_me.data.messages import listed
from pyro_me.data.stems import stem
from pyro_me.data.wilkinson import GROUP, expand

DIRECTIONS = ("increasing", "decreasing")
_SYMBOLS = {kind: symbol for symbol, kind in OPERATORS.items()}
_WHOLE_TERMS = {"s": "a curve", "offset": "an offset", GROUP: "a random intercept"}
_INSTEAD = {
    **dict.fromkeys(("bs", "ns", "cr", "te", "t2", "gp"), "A curve is s(...). "),
    **dict.fromkeys(("factor", "as.factor"), "A column of categories is C(...). "),
    "poly": "Write a polynomial as x + I(x**2). ",
    "mi": "A noisy variable is me(...), and missing='model' keeps its gaps. ",
}


class Noisy(NamedTuple):
    """A true value: its `name`, its `readings`, and their `sd` as a number, a column or None."""

    name: str
    readings: tuple[Expression, ...]
    sd: Expression | None = None


class Smooth(NamedTuple):
    """A curve in one of its `inputs`, or a surface in two."""

    inputs: tuple[Expression, ...]
    by: Expression | None = None
    monotone: str | None = None

    @property
    def label(self) -> str:
        by = [] if self.by is None else [f"by={text(self.by)}"]
        return f"s({', '.join([*map(text, self.inputs), *by])})"


@dataclass(frozen=True)
class Formula:
    """In its terms, a noisy variable's name stands for its true value.

    Attributes:
        text: As it was written.
        response: The left-hand side.
        noisy: The variables that are measured with error.
        products: The linear terms, each as its factors.
        smooths: The curves.
        offsets: The terms whose coefficient is 1.
        group: The column whose levels have random intercepts.
        categories: The columns that `C` marks, each with its reference level or None.
        by_row: The column that each of `me.fit`'s arguments by row was taken from.
    """

    text: str
    response: Expression
    noisy: tuple[Noisy, ...]
    products: tuple[tuple[Expression, ...], ...]
    smooths: tuple[Smooth, ...]
    offsets: tuple[Expression, ...]
    group: str | None
    categories: dict[str, Any]
    by_row: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        return repr(self.text)

    def terms(self) -> dict[str, tuple[Expression, ...]]:
        """The expressions in each term, by its label."""
        found = {s.label: (*s.inputs, *([] if s.by is None else [s.by])) for s in self.smooths}
        found |= {":".join(map(label, factors)): factors for factors in self.products}
        return found | {f"offset({text(each)})": (each,) for each in self.offsets}

    @property
    def exact(self) -> tuple[str, ...]:
        """The columns that its terms take as they are."""
        used = variables(*(each for term in self.terms().values() for each in term))
        noisy = {each.name for each in self.noisy}
        return tuple(name for name in used if name not in noisy)


def mistake(term: str, problem: str) -> ValueError:
    """The refusal of one term."""
    return ValueError(f"In the formula's term {term}: {problem}")


class _Refusal(Exception):
    """What is wrong with the term that is being read."""


class _Reader:
    """Turns Python's syntax trees into expressions, and gathers what they declare."""

    def __init__(self, quoted: dict[str, str]) -> None:
        self.quoted = quoted
        self.noisy: dict[str, Noisy] = {}
        self.categories: dict[str, Any] = {}

    def written(self, code: str) -> str:
        """Some of the formula, with its backticks."""
        code = re.sub(rf"{GROUP}\((.*?)\)", r"(1 | \1)", code)
        return re.sub(
            r"\w+", lambda m: f"`{self.quoted[m[0]]}`" if m[0] in self.quoted else m[0], code
        )

    @contextmanager
    def reading(self, code: str) -> Iterator[None]:
        try:
            yield
        except _Refusal as refusal:
            raise mistake(self.written(code), str(refusal)) from None

    def name(self, node: ast.expr) -> str:
        if isinstance(node, ast.Attribute):  # R's names may hold dots
            return f"{self.name(node.value)}.{node.attr}"
        if not isinstance(node, ast.Name):
            raise _Refusal(f"{self.written(ast.unparse(node))} is not the name of a column.")
        return self.quoted.get(node.id, node.id)

    def function(self, node: ast.expr) -> str | None:
        """The name of what a node calls, if it is a call."""
        return self.name(node.func).removeprefix("np.") if isinstance(node, ast.Call) else None

    def arguments(
        self, call: Any, most: float, usage: str, *options: str
    ) -> tuple[list[ast.expr], dict[str, ast.expr]]:
        keywords = {each.arg: each.value for each in call.keywords}
        if unknown := [name for name in keywords if name not in options]:
            raise _Refusal(f"there is no option {listed(unknown)}. Write {usage}.")
        if not 1 <= len(call.args) <= most:
            raise _Refusal(f"{len(call.args)} variables were given. Write {usage}.")
        return call.args, keywords

    def word(self, node: ast.expr, option: str) -> Any:
        try:
            value = ast.literal_eval(node)
        except (ValueError, TypeError):
            value = None
        if not isinstance(value, str | int | float):
            raise _Refusal(f"{option} must be a number, or text in quotes.")
        return value

    def expression(self, node: ast.expr, inside: str = "") -> Expression:
        """`inside` names what it is a part of, if that cannot hold a true value."""
        if isinstance(node, ast.Name | ast.Attribute):
            return self.name(node)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return float(ast.unparse(node).replace("1e309", "inf"))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            value = self.expression(node.operand, inside)
            return applied("neg", value) if isinstance(node.op, ast.USub) else value
        if isinstance(node, ast.BinOp) and type(node.op) in _SYMBOLS:
            sides = (self.expression(each, inside) for each in (node.left, node.right))
            return applied(_SYMBOLS[type(node.op)], *sides)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            raise _Refusal("write a power with **, as in I(age**2).")
        if (function := self.function(node)) is None:
            raise _Refusal(
                f"{self.written(ast.unparse(node))} is not arithmetic on columns. Work it out "
                "first, as a column of data."
            )
        if function == "me" and not inside:
            return self.true_value(node)
        if function in ("me", "C", *_WHOLE_TERMS):
            raise _Refusal(f"{function}(...) cannot stand inside {inside or 'another expression'}.")
        if function not in (*FUNCTIONS, "I"):
            raise _Refusal(
                f"there is no function {function}. {_INSTEAD.get(function, '')}A formula has me, "
                f"s, C, I, offset, {', '.join(FUNCTIONS)}. Work anything else out first, as a "
                "column of data."
            )
        value = self.expression(self.arguments(node, 1, f"{function}(x)")[0][0], inside)
        return value if function == "I" else applied(function, value)

    def varying(self, node: ast.expr, inside: str = "") -> Expression:
        if not variables(found := self.expression(node, inside)):
            raise _Refusal(f"{ast.unparse(node)} names no column.")
        return found

    def true_value(self, call: ast.expr) -> str:
        usage = "me(w, sd=0.3), me(w, sd=w_sd) for a column of sds, or me(w1, w2) for replicates"
        given, options = self.arguments(call, math.inf, usage, "sd", "name")
        if any(isinstance(each, ast.Constant) for each in given[1:]):
            raise _Refusal(f"only replicates may follow a reading. Write {usage}.")
        readings = tuple(self.varying(each, "me(...)") for each in given)
        if len(set(readings)) < len(readings):
            raise _Refusal("a reading is repeated. Name each replicate once.")
        sd: Any = options.get("sd")
        if sd is not None:
            quoted = isinstance(sd, ast.Constant) and isinstance(sd.value, str)
            sd = sd.value if quoted else self.expression(sd, "sd")
            if len(readings) > 1:
                raise _Refusal("replicates give their own error, so leave sd out.")
            if isinstance(sd, float) and not 0 <= sd < math.inf:
                raise _Refusal(f"sd must be finite and at least 0, not {sd:g}.")
        name = next((n for n, each in self.noisy.items() if each.readings == readings), None)
        if "name" in options:
            name, earlier = str(self.word(options["name"], "name")), name
            if earlier not in (None, name):
                raise _Refusal(f"these readings are already called {earlier}. Name them at first.")
        name = name or _name_of(readings)
        before = self.noisy.get(name, Noisy(name, readings, sd))
        if before.readings != readings:
            raise _Refusal(f"another true value is called {name}. Add name='...' to one of them.")
        if None not in (sd, before.sd) and sd != before.sd:
            raise _Refusal(f"{name} has another sd in an earlier term. Give it once.")
        self.noisy[name] = before if sd is None else before._replace(sd=sd)
        return name

    def factor(self, node: ast.expr) -> Expression:
        if self.function(node) != "C":
            return self.varying(node)
        (column,), options = self.arguments(node, 1, "C(site, reference='Oslo')", "reference")
        name = self.name(column)
        reference = self.word(options["reference"], "reference") if options else None
        if self.categories.get(name) is None:
            self.categories[name] = reference
        elif reference not in (None, self.categories[name]):
            raise _Refusal(f"{name} has another reference in an earlier term. Give it once.")
        return name

    def smooth(self, call: ast.expr) -> Smooth:
        usage = (
            "s(x), s(x, by=sex), s(x, monotone='increasing'), or s(x1, x2) for a surface. The "
            "smoothness comes from the data"
        )
        given, options = self.arguments(call, 2, usage, "by", "monotone")
        inputs = tuple(map(self.varying, given))
        by = self.factor(options["by"]) if "by" in options else None
        monotone = self.word(options["monotone"], "monotone") if "monotone" in options else None
        if monotone not in (None, *DIRECTIONS):
            raise _Refusal(f"monotone must be 'increasing' or 'decreasing', not {monotone!r}.")
        if monotone and len(inputs) > 1:
            raise _Refusal("only a curve in one variable can be monotone.")
        if len({*inputs, by}) <= len(inputs):
            raise _Refusal("a variable is repeated. Name each once.")
        return Smooth(inputs, by, monotone)


def _name_of(readings: tuple[Expression, ...]) -> str:
    """`sbp` for `sbp1` and `sbp2`, and `log(sbp)` for their logarithms."""
    if len(readings) == 1:
        return text(readings[0])
    alike = len({substituted(each, lambda _: "") for each in readings}) == 1
    own = [variables(each) for each in readings]
    if alike and all(len(names) == 1 for names in own) and (common := stem([n for (n,) in own])):
        return text(substituted(readings[0], lambda _: common))
    return f"mean of {', '.join(map(text, readings))}"


def parse(formula: Any) -> Formula:
    """Read a formula, or refuse it with the term at fault."""
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text, such as 'y ~ me(w, sd=0.3) + age', not {formula!r:.60}. For "
            "arrays, use me.fit(w, y, error)."
        )
    left, right, quoted = expand(formula)
    reader, group = _Reader(quoted), None
    products, smooths, offsets = dict[frozenset, tuple](), list[Smooth](), list[Expression]()
    with reader.reading(left.code):
        response = reader.varying(left.tree, "the response")
    for term in right:
        with reader.reading(":".join(each.code for each in term)):
            kinds = [reader.function(each.tree) for each in term]
            if len(term) > 1 and (kind := next((k for k in kinds if k in _WHOLE_TERMS), None)):
                hint = " For a curve at each level, write s(x, by=sex)." * (kind == "s")
                raise _Refusal(f"{_WHOLE_TERMS[kind]} cannot be part of an interaction.{hint}")
            tree: Any = term[0].tree
            if kinds[0] == "s":
                smooths.append(reader.smooth(tree))
            elif kinds[0] == "offset":
                offsets.append(reader.varying(reader.arguments(tree, 1, "offset(log(t))")[0][0]))
            elif kinds[0] == GROUP:
                if group is not None:
                    raise _Refusal(
                        "a fit has one random intercept. Enter the other grouping as categories, "
                        "or write the model yourself, for me.train."
                    )
                group = reader.name(tree.args[0])
            else:
                factors = tuple(dict.fromkeys(reader.factor(each.tree) for each in term))
                products.setdefault(frozenset(factors), factors)
    parts = tuple(products.values()), tuple(dict.fromkeys(smooths)), tuple(offsets)
    noisy = tuple(reader.noisy.values())
    return _checked(Formula(formula, response, noisy, *parts, group, reader.categories))


def _checked(formula: Formula) -> Formula:
    """With the linear terms that `by` implies."""
    if not formula.noisy:
        raise ValueError(
            f"The formula {formula.text!r} has no variable measured with error. Mark one, as in "
            "me(w, sd=0.3); sd=0 takes it for exact."
        )
    readings = {name: each.name for each in formula.noisy for name in variables(*each.readings)}
    for term, expressions in formula.terms().items():
        for name in variables(*expressions):
            if name in readings and name in formula.exact:
                raise mistake(term, f"{name} is a reading of {readings[name]}. Use that name.")
            if name in formula.categories and name not in formula.exact:
                raise mistake(term, f"{name} is measured with error, and cannot be in C(...).")
            if name == formula.response:
                raise mistake(term, f"{name} is the response. Leave it out on the right.")
    curved = [each for smooth in formula.smooths for each in smooth.inputs]
    for smooth in formula.smooths:
        same = [other for other in formula.smooths if {*other.inputs} == {*smooth.inputs}]
        if len(same) > 1 and (smooth.by is None or [s.by for s in same].count(smooth.by) > 1):
            raise mistake(same[-1].label, f"{same[0].label} has this curve too. Keep one of them.")
        for each in (each for each in smooth.inputs if (each,) in formula.products):
            raise mistake(label(each), f"{smooth.label} includes this line. Leave it out.")
    implied = [(s.by,) for s in formula.smooths if s.by is not None and s.by not in curved]
    products = sorted(dict.fromkeys([*formula.products, *implied]), key=len)
    return replace(formula, products=tuple(products))
