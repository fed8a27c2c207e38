"""What every likelihood offers."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

from torch import Tensor

from pyro_me.core.part import Part

# For each known quantity: what it holds, and the likelihoods that take it.
_KNOWN = {
    "y_sd": ("the known sd of each y", "'normal', 'heteroscedastic' or 'student_t'"),
    "y_skew": ("how unequal the bars of y are", "'normal', 'heteroscedastic' or 'student_t'"),
    "censored": (
        "-1 where the true y is at most the value given, +1 where at least, 0 where exact",
        "'normal', 'heteroscedastic' or 'student_t'",
    ),
    "trials": ("the number of trials behind each count", "'binomial'"),
    "exposure": ("the time or size behind each count", "'poisson' or 'negative_binomial'"),
    "event": (
        "true where the event happened at the time given, false where the time is censored",
        "'weibull' or 'proportional_hazards'",
    ),
    "entry": ("the time from which each row was at risk", "'weibull' or 'proportional_hazards'"),
}


class Likelihood(Part):
    """The base of response laws: `likelihood(eta, x, **known)` is a Pyro distribution of y.

    `eta` is the linear predictor on the link scale, `(..., rows)`; x is `(..., rows, d)`; each
    known quantity is `(rows,)`. A subclass needs only `forward`, and `mean` if it has a link.

    Attributes:
        response: `"real"`, `"positive"`, `"binary"`, `"ordinal"`, `"categorical"`, `"count"` or
            `"time"`. Only a real y is standardised.
        accepts: The names of the known quantities it can use.
        requires: Those it cannot do without.
        ratio: What exp of a difference in `eta` is called, such as `"odds ratio"`, if anything.
    """

    response: ClassVar[str] = "real"
    accepts: ClassVar[tuple[str, ...]] = ()
    requires: ClassVar[tuple[str, ...]] = ()
    ratio: ClassVar[str | None] = None

    def check(self, known: Iterable[str]) -> None:
        """Refuse the names in `known` if one is of no use here or a required one is absent."""
        given, kind = list(known), type(self).__name__
        if "censored" in given and "event" in self.accepts:
            raise ValueError(
                f"The {kind} likelihood takes no censored: pass event=... ({_KNOWN['event'][0]})."
            )
        for name in given:
            if name not in self.accepts:
                other = f", or use likelihood={_KNOWN[name][1]}" if name in _KNOWN else ""
                what = "asymmetric y_sd" if name == "y_skew" else name
                raise ValueError(f"The {kind} likelihood takes no {what}: leave it out{other}.")
        for name in self.requires:
            if name not in given:
                meaning = f" ({_KNOWN[name][0]})" if name in _KNOWN else ""
                raise ValueError(f"The {kind} likelihood needs {name}: pass {name}=...{meaning}.")

    def mean(self, eta: Tensor) -> Tensor:
        """The inverse link: the mean of y, per trial and per unit of exposure."""
        return eta

    def sigma(self, x: Tensor) -> Tensor | None:
        """The size of the noise at x `(..., d)`, shaped `(...,)`; None for a law without one."""
        return None

    def prepare(self, y: Tensor, d: int, **known: Tensor) -> float:
        """Start the parameters at the spread of y `(rows,)`, and return a starting `eta`."""
        return 0.0

    def learn_level(self) -> None:
        """After `prepare`: be told that the curve is a formula, which need have no intercept."""

    def reported_intercept(self, level: Tensor) -> Tensor | None:
        """What a line's table gives as its intercept, if anything, when that is its `level`."""
        return level

    def reported_beside(self, level: Callable[[], Any]) -> dict[str, Tensor]:
        """`reported`, in the table of a line whose intercept is `level()`."""
        return self.reported()

    def name_levels(self, labels: Sequence[Any]) -> None:
        """Before `prepare`: be told the categories of y, in the order of their codes."""

    def expect_error(self, variance: float) -> None:
        """After `prepare`: be told how much the error in w may add to the variance of y."""

    def simulate(
        self, eta: Tensor, x: Tensor, y: Tensor, **known: Tensor
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """A fresh response and its known quantities, under the design that gave the observed y."""
        return self(eta, x, **known).sample(), known
