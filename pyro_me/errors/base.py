"""What every error law can do."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from pyro_me.core.part import Part
from pyro_me.errors.arguments import as_columns, as_tensor, brief, lay_out, require, row_index
from pyro_me.likelihoods.censoring import log_normal_cdf

State = tuple[dict[str, Any], dict[str, Tensor]]
IMPOSSIBLE = -1e4
"""The log density outside a support. It is finite so that weights and gradients stay finite."""


class ErrorUnknowns(Part):
    """The unknowns of an estimated law. Their penalty is what the study says of them.

    Args:
        study: Tells the laws that they belong to from others.
        names: Those of the law's columns, if w has several.
        column: Which column of w the law is for, if each has its own.
    """

    def __init__(
        self, study: str, names: Sequence[str] | None = None, column: int | None = None
    ) -> None:
        super().__init__()
        self.study, self.names, self.column = study, names and list(names), column

    def label(self, name: str, *columns: int, level: str | None = None) -> str:
        """The row of the table of parameters, such as `error.sd` or `error.sd[sbp]`."""
        which = [self.names[j] for j in columns or (0,)] if self.names else []
        which += [] if level is None else [level]
        return f"error.{name}[{', '.join(which)}]" if which else f"error.{name}"

    def options(self) -> dict[str, Any]:
        return {"study": self.study, "names": self.names, "column": self.column}


class ErrorLaw:
    """The law of a measurement w given the true value x. Laws are immutable.

    A law keeps its arguments as they were given until `conform` learns the number of rows and
    columns. From then on each is a tensor whose first axis has length 1 or `rows`, and so is all
    that is derived from them, once, so that a training step only has to pick its rows.

    Attributes:
        berkson: Whether the roles are swapped, so that `law(w)` is the distribution of x.
        additive: Whether w - x is independent of x and of the response.
        pure: The arguments that are pure numbers. The others have the unit of w, or its square.
    """

    berkson: ClassVar[bool] = False
    additive: ClassVar[bool] = True
    pure: ClassVar[tuple[str, ...]] = ()
    # For each argument, its number of column axes: 1 for a vector, 2 for a matrix.
    _axes: ClassVar[dict[str, int]] = {}

    def __init__(self, **arguments: Any) -> None:
        self._given: dict[str, Any] = arguments
        self._derived: dict[str, Tensor] = {}
        self._floor: Tensor | None = None
        self._d: int | None = None
        self._rows = 1
        for name, value in arguments.items():
            if value is None or isinstance(value, str | Real):  # no shape to wait for
                self._check(name, as_tensor(value, self._title(name)))

    def __call__(self, x: Tensor) -> TorchDistribution:
        """The distribution of w given x, (..., rows, d), with one event dimension."""
        if x.ndim < 2 and x.shape != (self._d,):
            raise ValueError(
                f"An error law takes x of shape (..., rows, d), not {tuple(x.shape)}. For one "
                "covariate, pass x.unsqueeze(-1)."
            )
        return self._like(x)._distribution(x)

    def conform(self, rows: int, d: int) -> Self:
        """The law for a w of shape (rows, d), with its arguments checked."""
        if self._d == d and self._rows in (1, rows):
            return self
        if self._d is not None:
            size = f"{self._rows:,} rows and " if self._rows != 1 else ""
            raise ValueError(
                f"error describes {size}{self._d} column(s), but w has {rows:,} rows and {d} "
                "column(s). Give the error of these rows, such as error[rows]."
            )
        given = {}
        for name, value in self._given.items():
            title, axes = self._title(name), self._axes[name]
            tensor = as_tensor(value, title)
            tensor = tensor.reshape(lay_out(tuple(tensor.shape), title, axes, rows, d))
            given[name] = tensor.expand(len(tensor), *[d] * axes)
            self._check(name, given[name])
        per_row = any(len(tensor) != 1 for tensor in given.values())
        return self._copy(_d=d, _rows=rows if per_row else 1)._with(**given)

    @property
    def rows(self) -> int:
        """How many rows it describes one by one: 1 unless it is conformed and differs by row."""
        return self._rows

    @property
    def per_row(self) -> bool:
        """Whether the law differs from row to row."""
        if self._d is None:
            return any(self._has_rows(name) for name in self._given)
        return self._rows != 1

    def __getitem__(self, index: Any) -> Self:
        """The law of some rows: a slice, positions or a mask."""
        if not self.per_row or (isinstance(index, slice) and index == slice(None)):
            return self
        index = row_index(index)
        if self._d is None:
            names = filter(self._has_rows, self._given)
            picked = {name: as_tensor(self._given[name], name)[index] for name in names}
            return self._copy(_given=self._given | picked)
        given, derived = (
            {name: value if len(value) == 1 else value[index] for name, value in group.items()}
            for group in (self._given, self._derived)
        )
        sizes = {len(value) for value in (*given.values(), *derived.values())} - {1}
        return self._copy(_given=given, _derived=derived, _rows=sizes.pop() if sizes else 1)

    # Without this, Python would iterate through `__getitem__`, for ever.
    __iter__ = None

    def to(self, dtype: torch.dtype | None = None, device: Any = None) -> Self:
        """The law with its tensors in another precision or on another device."""

        def move(value: Any) -> Tensor:
            if isinstance(value, Tensor) and value.dtype == torch.bool:
                return value.to(device=device)
            return as_tensor(value, "error").to(device=device, dtype=dtype)

        return self._copy(
            _given={name: move(value) for name, value in self._given.items()},
            _derived={name: move(value) for name, value in self._derived.items()},
            _floor=None if self._floor is None else move(self._floor),
        )

    def standardized(self, loc: Any, scale: Any) -> Self:
        """The law of (w - loc) / scale given (x - loc) / scale. Both are scalars or (d,)."""
        loc, scale = self._by_column(loc), self._by_column(scale)
        floor = None if self._floor is None else self._floor / scale
        return self._copy(_floor=floor)._with(**self._standardize(loc, scale))

    def scaled(self, factor: float) -> Self:
        """The law of an error `factor` times as large, for sensitivity analysis."""
        if not isinstance(factor, Real) or not 0 <= float(factor) < np.inf:
            raise ValueError(f"factor must be a finite number, zero or more, not {factor!r}.")
        return self._with(**self._rescale(float(factor)))

    def floored(self, floor: Any) -> Self:
        """The law whose exact entries have the tiny sd `floor`, so that it has a density."""
        return self._copy(_floor=self._by_column(floor))._with()

    def resampled(self, rng: np.random.Generator) -> Self:
        """A draw from the law's sampling distribution if it was estimated, and else itself."""
        return self

    def redrawn(self, x: Tensor, w: Tensor) -> tuple[Tensor, Self]:
        """Fresh readings of x under the design that gave w, and the law that goes with them."""
        drawn = self(x).sample()
        return drawn if self.exact is None else drawn.where(~self.exact, x), self

    @property
    def grows(self) -> bool:
        """Whether replicates have shown that the size of an error follows the true value."""
        return False

    def constant(self) -> "ErrorLaw":
        """The law with one size for all true values, if it was estimated to grow with them."""
        return self

    def as_additive(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """Readings on a scale where the error adds, and a covariance that does not follow them."""
        return self.center(w), self.covariance(w)

    def scatter(self, w: Tensor) -> tuple[Tensor, Tensor] | None:
        """The variance of each row's replicates, or NaN; and what the law expects of it."""
        return None

    def shared(self) -> "ErrorLaw | None":
        """The law of a new row's reading; None if each row had one of its own."""
        return None if self.per_row else self

    @property
    def width(self) -> int:
        """How many columns it takes as an entry of a list: one, unless they are dummies."""
        return 1

    def of_columns(self, positions: Sequence[int]) -> "ErrorLaw":
        """The law of some columns. Only a law for each column can give fewer than all."""
        return self

    def calibrated(self, w: Tensor) -> tuple[Tensor, Self]:
        """(rows, d) readings in the units of x, and their law."""
        return w, self

    def new_unknowns(self, names: Sequence[str] | None = None) -> list[ErrorUnknowns]:
        """Fresh unknowns for whatever in it was estimated, reported under these columns' names."""
        return []

    def using(self, unknowns: Iterable[Any] | None = None) -> Self:
        """The law whose density follows those of `unknowns` that are its study's, or its own."""
        return self

    def used(self) -> list[ErrorUnknowns]:
        """The unknowns that its density follows."""
        return []

    def partial_log_prob(self, w: Tensor, x: Tensor, present: Tensor) -> Tensor:
        """The log density of the entries of w that are `present`, (rows, d)."""
        if (present == present[:, :1]).all():
            return self(x).log_prob(w).where(present[:, 0], 0.0)
        return self._like(x)._entries(w, x).where(present, 0.0).sum(-1)

    def limits_log_prob(self, w: Tensor, x: Tensor, side: Tensor, present: Tensor) -> Tensor:
        """The log chance of readings beyond the limits w, given those that are `present`."""
        return self._like(x)._log_tails(w, x, side).where(side != 0, 0.0).sum(-1)

    def stated_sd(self, w: Tensor) -> Tensor | None:
        """(rows, d) error bars that came with the readings, and so may tell of x; or None."""
        return None if self.berkson or self.lower is not None else self.sd(w)

    @property
    def absent(self) -> Tensor | None:
        """(rows, d) mask of the entries that have no reading or a limit; None if there are none."""
        return None

    @property
    def limits(self) -> Tensor | None:
        """(rows, d): -1 where a reading was at most its value and 1 where at least; or None."""
        return None

    @property
    def gaps(self) -> Tensor | None:
        """(rows, d) mask of the absent entries that are not even a limit, or None."""
        absent = self.absent
        return absent if absent is None or self.limits is None else absent & (self.limits == 0)

    @property
    def complete(self) -> "ErrorLaw":
        """The law that the readings would have, were none absent."""
        return self

    @property
    def binary(self) -> tuple[int, ...]:
        """The columns whose true value is 0 or 1, or else the position of a category."""
        return ()

    @property
    def assigned(self) -> tuple[int, ...]:
        """The columns with a Berkson error, where others have not."""
        return ()

    @property
    def categories(self) -> dict[int, tuple[Any, ...]]:
        """The labels of each x that is misclassified by a matrix, by its first column."""
        return {}

    def center(self, w: Tensor) -> Tensor:
        """(rows, d) measurements with the error's bias removed."""
        return as_columns(w)

    def sd(self, w: Tensor) -> Tensor:
        """(rows, d) sd of `center(w) - x`: 0 where exact, a finite stand-in for heavy tails."""
        w = as_columns(w)
        return self._like(w)._derived["sd"].expand_as(w)

    def covariance(self, w: Tensor) -> Tensor:
        """(1 or rows, d, d) covariance of the error, with `sd` squared on its diagonal."""
        derived = self._like(as_columns(w))._derived
        return derived["cov"] if "cov" in derived else torch.diag_embed(derived["sd"].square())

    @property
    def exact(self) -> Tensor | None:
        """(1 or rows, d) mask of the entries measured without error, or None if none is."""
        return self._conformed()._derived.get("exact")

    @property
    def lower(self) -> Tensor | None:
        """(d,) bound that x must exceed, which is -inf for a column with none; or None."""
        return None

    def bounds(self, w: Tensor) -> tuple[Tensor, Tensor] | None:
        """The least and greatest x that can go with w, each (rows, d); None if any x can."""
        return None

    def response_shift(self, w: Tensor, x: Tensor) -> tuple[Tensor, Tensor] | None:
        """How the error in w bears on that in y, or None if they are independent.

        Returns:
            `shift` (..., rows) and `kept` (1 or rows,). Given x and w, y has the mean
            `f(x) + y_sd * shift`, and its known sd becomes `y_sd * kept`.
        """
        return None

    def state(self) -> State:
        """JSON values and tensors from which `from_state` rebuilds the law."""
        if not type(self).__module__.startswith(f"{__package__}."):
            raise TypeError(
                f"The error law {type(self).__name__} is not one of me.errors, so it cannot be "
                "saved to a file. Use pickle instead."
            )
        tensors = self._given | ({} if self._floor is None else {"floor": self._floor})
        saved = {name: as_tensor(value, name).detach().cpu() for name, value in tensors.items()}
        layout = torch.contiguous_format
        return (
            {"law": type(self).__name__, "d": self._d, "rows": self._rows},
            {name: value.clone(memory_format=layout) for name, value in saved.items()},
        )

    def arguments(self) -> dict[str, tuple[Any, int]]:
        """What the law was given, by name, each with its number of column axes."""
        return {name: (value, self._axes[name]) for name, value in self._given.items()}

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        """The same kind of law with other arguments, not yet conformed."""
        return self._copy(_given=self._given | dict(arguments), _derived={}, _d=None, _rows=1)

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={brief(value)}" for name, value in self._given.items())
        return f"{type(self).__name__}({shown})"

    # What a law defines. Every x and w is (..., rows, d).

    def _distribution(self, x: Tensor) -> TorchDistribution:
        """w given x. A law overrides this with Pyro's own class, or else the next three."""
        return ErrorDistribution(self, x)

    def _log_prob(self, w: Tensor, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _entries(self, w: Tensor, x: Tensor) -> Tensor:
        """Each entry's log density, where the columns' errors are independent."""
        if isinstance(joint := self._distribution(x), torch.distributions.Independent):
            return joint.base_dist.log_prob(w)
        raise ValueError(
            f"error's {type(self).__name__} gives no density for a part of a row, and some rows of "
            "w lack only some columns. Use a law of me.errors, or a list with one for each column."
        )

    def _log_tails(self, w: Tensor, x: Tensor, side: Tensor) -> Tensor:
        """Each entry's log chance of a reading on this side of w, for independent columns."""
        base = getattr(self._distribution(x), "base_dist", None)
        if isinstance(base, torch.distributions.Normal):
            return log_normal_cdf(side * (base.loc - w) / base.scale)
        raise ValueError(
            f"w_censored needs the chance of a reading beyond a limit, which error's "
            f"{type(self).__name__} does not give. Use an sd, or Laplace, StudentT or LogNormal of "
            "me.errors; for limits among replicates, pass w_censored to from_replicates."
        )

    def _draw(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _mean(self, x: Tensor) -> Tensor:
        return x

    def _derive(self) -> dict[str, Tensor]:
        """What steps need of the conformed arguments: "sd", and "exact" if any entry is."""
        raise NotImplementedError

    def _rescale(self, factor: Any) -> dict[str, Tensor]:
        """The arguments that change when the error is multiplied by a number or (1, d) factor."""
        raise NotImplementedError

    def _standardize(self, loc: Tensor, scale: Tensor) -> dict[str, Tensor]:
        return self._rescale(1 / scale)

    def _check(self, name: str, value: Tensor) -> None:
        problem = f"{self._title(name)} is missing or infinite (NaN, inf)"
        require(value.isfinite(), problem, "Give finite values.")

    @classmethod
    def _restore(cls, saved: dict[str, Any], tensors: Mapping[str, Tensor]) -> Self:
        law = cls.__new__(cls)
        ErrorLaw.__init__(law, **{name: tensors[name] for name in cls._axes if name in tensors})
        law._d, law._rows, law._floor = saved["d"], saved["rows"], tensors.get("floor")
        return law._with()

    # Shared machinery.

    def _copy(self, **changes: Any) -> Self:
        law = object.__new__(type(self))
        law.__dict__ = self.__dict__ | changes
        return law

    def _with(self, **arguments: Tensor) -> Self:
        law = self._copy(_given=self._given | arguments)
        if law._d is not None:
            law._derived = law._derive()
        return law

    def _like(self, x: Tensor) -> Self:
        """The law conformed to x, in its precision and on its device."""
        law = self if self._d == x.shape[-1] else self.conform(*x.shape[-2:])
        held = law._derived["sd"]
        if x.is_floating_point() and (held.dtype != x.dtype or held.device != x.device):
            return law.to(x.dtype, x.device)
        return law

    def _conformed(self) -> Self:
        if self._d is None:
            raise ValueError("The error law does not know its shape yet: call .conform(rows, d).")
        return self

    def _by_column(self, value: Any) -> Tensor:
        held = self._conformed()._derived["sd"]
        return as_tensor(value, "A value for each column").to(held).expand(1, held.shape[-1])

    def _has_rows(self, name: str) -> bool:
        shape = np.shape(self._given[name])
        if len(shape) == 1 and shape != (1,):
            self._conformed()  # A vector may run along either the rows or the columns.
        return len(shape) > self._axes[name] and shape[0] != 1

    def _title(self, name: str) -> str:
        return f"error's {name}"


class ErrorDistribution(TorchDistribution):
    """w given x, (..., rows, d), under a conformed law that Pyro has no quick class for."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector

    def __init__(self, law: ErrorLaw, x: Tensor, has_rsample: bool = True) -> None:
        if law.rows != 1 and x.shape[-2:-1] != (law.rows,):
            x = x.expand(*x.shape[:-2], law.rows, x.shape[-1])
        self.law, self.x, self.has_rsample = law, x, has_rsample
        super().__init__(x.shape[:-1], x.shape[-1:], validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "ErrorDistribution":
        return ErrorDistribution(self.law, self.x.expand(*batch_shape, -1), self.has_rsample)

    def log_prob(self, value: Tensor) -> Tensor:
        if self.x.ndim == 1:
            return self.law._log_prob(value[..., None, :], self.x[None]).squeeze(-1)
        return self.law._log_prob(value, self.x)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        x = self.x.expand(self._extended_shape(torch.Size(sample_shape)))
        return self.law._draw(torch.atleast_2d(x)).reshape(x.shape)

    @property
    def mean(self) -> Tensor:
        return self.law._mean(self.x).reshape(self.x.shape)
