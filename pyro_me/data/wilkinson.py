"""A formula's operators, such as `*`, `:` and `|`, expanded into terms by formulaic."""

import ast
import re
from functools import cache
from typing import Any, NamedTuple

GROUP = "_intercepts_by"  # the call that stands for (1 | group)
MOST_CHARACTERS, HIGHEST_ORDER = 20_000, 4
_EXAMPLE = "'y ~ me(w, sd=0.3) + age'"


class Parsed(NamedTuple):
    """One factor of a term: its `code`, and the syntax `tree` of that."""

    code: str
    tree: ast.expr


def _random_intercept(left: Any, right: Any) -> Any:
    from formulaic.parser.types import Factor, OrderedSet, Term

    groups = [factor.expr for term in right for factor in term.factors if factor.expr != "1"]
    if [str(term) for term in left] != ["1"] or len(groups) != 1:
        written = f"({' + '.join(map(str, left))} | {' '.join(groups)})"
        raise ValueError(
            f"In the formula's term {written}: only a random intercept for one column is offered, "
            "written (1 | group). For random slopes, change fit.source() and pass it to me.train."
        )
    return OrderedSet([Term([Factor(f"{GROUP}({groups[0]})", eval_method="python")])])


def _crossed(terms: Any, order: Any) -> Any:
    """(a + b)**2. Of one variable that is the variable itself, which is never what was meant."""
    from formulaic.parser.types import OrderedSet

    base, written = " + ".join(map(str, terms)), " + ".join(map(str, order))
    if len(terms) == 1:
        raise ValueError(f"In the formula's term {base}**{written}: write I({base}**{written}).")
    if written not in map(str, range(1, HIGHEST_ORDER + 1)):
        raise ValueError(
            f"In the formula's term ({base})**{written}: the order of the interactions must be a "
            f"whole number from 1 to {HIGHEST_ORDER}. For a power, write I(({base})**{written})."
        )
    found = terms
    for _ in range(int(written) - 1):
        found = OrderedSet(one * other for one in found for other in terms)
    return found


@cache
def _parser() -> Any:
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
    from formulaic.parser.types import Operator

    class Resolver(DefaultOperatorResolver):
        @property
        def operators(self) -> list[Any]:
            ours = [Operator("|", arity=2, precedence=-50, to_terms=_random_intercept)]
            ours += [
                Operator(symbol, arity=2, precedence=500, associativity="right", to_terms=_crossed)
                for symbol in ("**", "^")
            ]
            taken = {".", *(each.symbol for each in ours)}
            return [*ours, *(each for each in super().operators if each.symbol not in taken)]

    return DefaultFormulaParser(operator_resolver=Resolver())


def _piece(factor: Any) -> Parsed:
    if factor.eval_method.value == "lookup":
        return Parsed(factor.expr, ast.Name(factor.expr))
    return Parsed(factor.expr, ast.parse(factor.expr, mode="eval").body)


def expand(formula: str) -> tuple[Parsed, list[list[Parsed]], dict[str, str]]:
    """The response, the terms but for the intercept, and what each name in backticks became."""
    from formulaic.errors import FormulaicError

    if len(formula) > MOST_CHARACTERS:
        raise ValueError(f"formula is longer than the limit of {MOST_CHARACTERS:,} characters.")
    aliases: dict[str, str] = {}

    def alias(match: re.Match) -> str:
        quoted = match[1]
        return match[0] if quoted is None else aliases.setdefault(quoted, f"_name{len(aliases)}_")

    def restored(message: str) -> str:
        for name, each in aliases.items():
            message = message.replace(each, f"`{name}`")
        return re.sub(r"\x1b\[[\d;]*m", "", message).replace("⧛", ">>").replace("⧚", "<<")

    try:
        sides = _parser().get_terms(re.sub(r"""`([^`]*)`|'[^']*'|"[^"]*\"""", alias, formula))
        left, right = (getattr(sides, name, ()) for name in ("lhs", "rhs"))
        response = [_piece(factor) for term in left for factor in term.factors]
        terms = [[_piece(factor) for factor in term.factors] for term in right if str(term) != "1"]
    except SyntaxError as cause:
        at = f" in {cause.text.strip()}" if cause.text else ""
        raise ValueError(
            restored(f"formula cannot be read{at}: {cause.msg}. Put any odd name in backticks.")
        ) from None
    except (FormulaicError, RecursionError, MemoryError) as cause:
        raise ValueError(restored(f"formula cannot be read. {cause}")) from None
    except ValueError as cause:
        raise ValueError(restored(str(cause))) from None
    if len(response) != 1:
        raise ValueError(f"formula must have one response, left of a ~, as in {_EXAMPLE}.")
    if len(terms) == len(right):
        raise ValueError(
            "formula leaves out the intercept, and a fit always has one. For a line through the "
            "origin, use me.fit(..., function=me.Parametric(lambda x, b: b * x, b=1.0))."
        )
    return response[0], terms, {each: name for name, each in aliases.items()}
