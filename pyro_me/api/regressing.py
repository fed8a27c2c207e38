"""`me.regress`: `me.fit`, with the model written as a formula."""

import inspect
from collections.abc import Mapping
from typing import Any

from pyro_me.api.fitted import Fit
from pyro_me.api.fitting import fit
from pyro_me.data import choose
from pyro_me.data.formula import parse
from pyro_me.regression import frames

# The arguments of `me.fit` that a formula takes the place of, and how it says each.
IN_THE_FORMULA = {
    "w": "mark a noisy column with me(...)",
    "y": "name the response left of the ~",
    "error": "write me(w, sd=...), or pass errors={'w': law}",
    "z": "add a term for each exact column",
    "by": "write me(w) * sex, or s(me(w), by=sex)",
    "z_inside": "write s(me(w), age) for a surface",
    "function": "write me(w) for a line or s(me(w)) for a curve; for any other, use me.fit",
    "penalty": "leave it out, as each curve sets its own smoothness",
}


def require_options(options: Mapping[str, Any]) -> None:
    """Refuse those that a formula says itself, and those that `me.fit` does not have."""
    valid = [name for name in inspect.signature(fit).parameters if name not in IN_THE_FORMULA]
    for name in options:
        if name in IN_THE_FORMULA:
            raise TypeError(f"A formula takes the place of {name}: {IN_THE_FORMULA[name]}.")
        choose("An option beside a formula", name, valid)


def regress(formula: str, data: Any, *, errors: Any = None, **options: Any) -> Fit:
    """Fit an additive model in which some variables are measured with error.

    | Term | Meaning |
    |---|---|
    | `me(w, sd=0.3)`, `me(w, sd=w_sd)` | The true value behind `w`, whose error has that sd |
    | `me(w1, w2)` | The true value behind replicates, named by their stem, or by `name='...'` |
    | `s(x)`, `s(x1, x2)` | A curve or a surface, in noisy or exact variables |
    | `s(x, by=sex)`, `s(x, monotone='increasing')` | A curve for each level; a monotone one |
    | `sex`, `C(site, reference='Oslo')` | Categories |
    | `a * b`, `a:b`, `log(x)`, `I(x**2)` | Interactions and transformations |
    | `offset(log(t))`, `(1 | clinic)` | A term whose coefficient is 1; random intercepts |

    Args:
        formula: As in `"y ~ s(me(w, sd=0.3)) + age"`. Put odd names in backticks.
        data: A table with named columns: pandas, polars, astropy or a dict.
        errors: For each `me(w)` with no sd, by name: a law from `me.errors`, an sd, or the name of
            a column of sds. Or one law for all the noisy variables, in the formula's order.
        **options: Those of `me.fit`, such as `likelihood`. One that goes by row, such as `event`
            or `y_sd`, may name a column.

    Example:
        >>> import numpy as np, pyro_me as me
        >>> x, u, noise = np.random.default_rng(0).normal(size=(3, 100))
        >>> data = {"dose": x + 0.3 * u, "y": 2 * x + noise, "site": ["a", "b"] * 50}
        >>> fit = me.regress("y ~ me(dose, sd=0.3) + site", data, posterior="laplace")
        >>> list(fit.parameters.index)
        ['intercept', 'dose', 'site[b]', 'sigma']
    """
    require_options(options)
    return fit(**frames.arguments(parse(formula), data, errors, options))
