"""The arithmetic of a formula, as data. Only the operations listed here are ever evaluated."""

import ast
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

# A variable's name, a number, or an operation's name followed by its arguments.
Expression: TypeAlias = str | float | tuple[Any, ...]

FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos")
OPERATORS = {"+": ast.Add, "-": ast.Sub, "*": ast.Mult, "/": ast.Div, "**": ast.Pow}
UNSCALED = "unscaled"  # of a standardised variable, its loc and its scale


def _unscaled(values: Tensor, loc: float, scale: float) -> Tensor:
    """A zero must come back from standard units as zero, and not just below it."""
    raw = loc + scale * values
    rounded = raw.abs() < 2 * torch.finfo(raw.dtype).eps * abs(loc)
    return raw.where(~rounded, raw - raw.detach())


_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "neg": operator.neg,
    UNSCALED: _unscaled,
    **{name: getattr(torch, name) for name in FUNCTIONS},
}


def evaluate(expression: Expression, value_of: Callable[[str], Any]) -> Any:
    """Its value, given that of each variable."""
    if isinstance(expression, str):
        return value_of(expression)
    if not isinstance(expression, tuple):
        return expression
    return _OPERATIONS[expression[0]](*(evaluate(each, value_of) for each in expression[1:]))


def applied(name: str, *arguments: Expression) -> Expression:
    """An operation on these arguments; or if they are all numbers, its result."""
    if any(isinstance(each, str | tuple) for each in arguments):
        return (name, *arguments)
    return float(_OPERATIONS[name](*torch.tensor(arguments, dtype=torch.float64)))


def variables(*expressions: Expression) -> tuple[str, ...]:
    """The distinct names in them, in order."""
    found: list[str] = []
    for each in expressions:
        if isinstance(each, str | tuple):
            found += [each] if isinstance(each, str) else variables(*each[1:])
    return tuple(dict.fromkeys(found))


def substituted(expression: Expression, new: Callable[[str], Expression]) -> Expression:
    """With `new(name)` in the place of each variable."""
    if isinstance(expression, tuple):
        return (expression[0], *(substituted(each, new) for each in expression[1:]))
    return new(expression) if isinstance(expression, str) else expression


def restrictions(expression: Expression) -> list[tuple[str, Expression]]:
    """The operations in it that are not finite everywhere, each with the argument at risk."""
    if not isinstance(expression, tuple):
        return []
    name, *arguments = expression
    found = [each for argument in arguments for each in restrictions(argument)]
    whole = name == "**" and isinstance(arguments[1], float) and arguments[1].is_integer()
    if name.startswith("log") or name == "sqrt" or (name == "**" and not whole):
        found.append((name, arguments[0]))
    elif name == "/" or (whole and arguments[1] < 0):
        found.append(("/", arguments[name == "/"]))
    return [(name, argument) for name, argument in found if variables(argument)]


def _tree(expression: Expression, prefix: str, digits: int) -> ast.expr:
    if isinstance(expression, str):
        return ast.Name(expression)
    if not isinstance(expression, tuple):
        size = ast.Name(f"{abs(expression):.{digits}g}")
        return ast.UnaryOp(ast.USub(), size) if expression < 0 else size
    name, *arguments = expression
    if name == UNSCALED:
        return _tree(("+", arguments[1], ("*", arguments[2], arguments[0])), prefix, digits)
    trees = [_tree(each, prefix, digits) for each in arguments]
    if name in OPERATORS:
        return ast.BinOp(trees[0], OPERATORS[name](), trees[1])
    if name == "neg":
        return ast.UnaryOp(ast.USub(), trees[0])
    return ast.Call(ast.Name(prefix + name), trees, [])


def text(expression: Expression, prefix: str = "", digits: int = 15) -> str:
    """As Python writes it, with a `prefix` to each function's name."""
    return ast.unparse(_tree(expression, prefix, digits)).replace(" ** ", "**")


def label(expression: Expression) -> str:
    """As a formula writes it."""
    bare = not isinstance(expression, tuple) or expression[0] in FUNCTIONS
    return text(expression) if bare else f"I({text(expression)})"


def from_json(saved: Any) -> Any:
    """Expressions, or tuples of them, that JSON has turned into lists."""
    return tuple(map(from_json, saved)) if isinstance(saved, list) else saved
