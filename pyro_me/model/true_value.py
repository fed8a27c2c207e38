"""The plugin's one primitive: a latent value together with its noisy measurement."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyro
import torch
from pyro.distributions import is_validation_enabled
from pyro.poutine.runtime import get_plates
from torch import Tensor, nn

from pyro_me.core.columns import EachColumn, OnlyColumn
from pyro_me.core.part import announcing
from pyro_me.data import choose
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.draws import ForEachDraw, unrolled
from pyro_me.errors.incomplete import with_gaps, without_gaps
from pyro_me.errors.reading import as_law

FLOOR = 1e-3


@dataclass(frozen=True)
class Measurement:
    """What a guide finds in a true value's site, under `site["infer"]["measurement"]`.

    Attributes:
        w: The measured values, `(rows, d)`.
        law: Their error law, conformed and floored; ask it for `center(w)` and `sd(w)`.
        prior: The module of `me.priors` that gave the site its law, if one did.
        z: What that module was given, `(rows, q)`, if anything.
    """

    w: Tensor
    law: ErrorLaw
    prior: Any = None
    z: Tensor | None = None


def true_value(
    name: str, w: Any, *, prior: Any = None, error: Any, missing: str = "raise"
) -> Tensor:
    """Sample the true value behind the measurement `w`, inside a `pyro.plate` of rows.

    This makes two sites: `name`, drawn from `prior`, and `f"{name}_measured"`, which observes `w`
    under the error law. A Berkson error gives the law of x itself, so it takes no prior and makes
    only the first site. Under a law from `from_validation`, the second observes the readings in
    the units of x.

    Args:
        name: The name of the latent site.
        w: The measurements of the plate's rows, `(rows,)` or `(rows, d)`.
        prior: The law of the true values: a Pyro distribution or a module from `me.priors`. A
            distribution of one number is applied to each column.
        error: A law from `me.errors`, the sd of a normal error, or a distribution of the error.
            Where the sd is zero, the result is exactly `w`. `me.train` learns the unknowns of a law
            that was estimated. `Misclassified` takes a `(rows,)` w and a `Bernoulli` prior, or
            with a matrix a `Categorical` one.
        missing: `"raise"` refuses NaN in w. `"model"` takes it for a true value with no reading,
            which is right if the gaps depend only on what was observed.

    Returns:
        The true values, shaped like `w`, after any leading particle dimensions.

    Example:
        >>> import pyro, pyro.distributions as dist, torch, pyro_me as me
        >>> w = torch.tensor([0.3, 1.2, -0.7])
        >>> with pyro.plate("rows", 3):
        ...     x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=0.2)
        >>> x.shape
        torch.Size([3])
    """
    gaps = choose("missing", missing, ("raise", "model")) == "model"
    w = _read(name, w, gaps)
    flat = w.dim() == 1
    columns = w.unsqueeze(-1) if flat else w
    plates = _plates(name, len(w))
    draws, columns, law = _law(name, error, columns, plates, gaps)
    w = columns[:, 0] if flat else columns
    if law.assigned:
        raise ValueError(
            f"Site {name!r}: a Berkson error takes no prior, and the other columns need one. Give "
            "the Berkson columns a true_value of their own."
        )
    if law.binary:
        _require_exposure(name, w, prior, law)
    if announcing():  # the engine adds the penalties of all parts by itself
        size = next(frame.full_size or len(w) for frame in get_plates() if frame.dim == -1)
        for number, unknowns in enumerate(law.used()):
            pyro.factor(f"{name}_study_{number}", -unknowns.penalty().to(w) / size)
    prior = prior() if isinstance(prior, nn.Module) else prior
    module, z = getattr(prior, "source", (None, None))
    z = z if z is not None and z.shape[:-1] == w.shape[:1] and z.shape[-1] else None
    infer: Any = {"measurement": Measurement(columns, law, module, z)}

    def around(centre: Tensor) -> Any:
        return ForEachDraw(law, centre, draws) if draws else law(centre)

    if law.berkson:
        if prior is not None:
            raise ValueError(
                f"Site {name!r}: a Berkson error already gives the law of the true value, so "
                "prior must be left out."
            )
        prior = around(columns)
    x = pyro.sample(name, _prior(name, prior, w, plates), infer=infer)
    if x.shape[-w.dim() :] != w.shape:
        raise ValueError(
            f"Site {name!r} was given a value of shape {tuple(x.shape)}, but w has shape "
            f"{tuple(w.shape)}. A guide or condition must give values shaped like w."
        )
    if not law.berkson:
        noise = OnlyColumn(around(x.unsqueeze(-1))) if flat else around(x)
        pyro.sample(f"{name}_measured", noise, obs=w, infer={"measures": name})  # type: ignore[arg-type]
    if law.exact is None:
        return x
    exact = law.exact.expand(math.prod(draws) * len(w), -1).reshape(*draws, *w.shape)
    return torch.where(exact, w, x)


def _require_exposure(name: str, w: Tensor, prior: Any, law: ErrorLaw) -> None:
    if law.categories and (w.dim() == 1 and isinstance(prior, torch.distributions.Categorical)):
        count = len(law.categories[0])
        if prior.logits.shape[-1] != count or ((w % 1 != 0) | (w < 0) | (w >= count)).any():
            raise ValueError(
                f"Site {name!r}: error has {count} categories, so prior must have {count}, and w "
                f"must hold their positions, from 0 to {count - 1}."
            )
        return
    if w.dim() != 1 or not isinstance(prior, torch.distributions.Bernoulli):
        raise ValueError(
            f"Site {name!r}: a Misclassified error takes one column, w of shape (rows,), and "
            "prior=dist.Bernoulli(share exposed), or dist.Categorical(shares) with a matrix. Give "
            "any other column a true_value of its own."
        )
    if is_validation_enabled() and (bad := (w != 0) & (w != 1)).any():
        rows = bad.nonzero()[:5, 0].tolist()
        raise ValueError(f"Site {name!r}: w is neither 0 nor 1 in rows {rows}. Code yes as 1.")


def _read(name: str, w: Any, gaps: bool) -> Tensor:
    if not isinstance(w, Tensor):
        values = np.asarray(w)
        if values.dtype.kind not in "biuf":
            raise TypeError(f"Site {name!r}: w must hold numbers, but got {type(w).__name__}.")
        w = torch.tensor(values.copy(), dtype=torch.get_default_dtype())
    elif not w.is_floating_point():
        w = w.to(torch.get_default_dtype())
    if w.dim() not in (1, 2):
        raise ValueError(
            f"Site {name!r}: w must have shape (rows,) or (rows, d), not {tuple(w.shape)}."
        )
    if is_validation_enabled() and (bad := w.isinf() if gaps else ~w.isfinite()).any():
        rows = bad.nonzero()[:, 0].unique()[:5].tolist()
        raise ValueError(
            f"Site {name!r}: w is NaN or infinite in rows {rows}. Where there was no reading, "
            'give NaN and pass missing="model".'
        )
    return w


def _plates(name: str, rows: int) -> dict[int, int]:
    """The size of each plate around the site, by dimension."""
    plates = {frame.dim: frame.size for frame in get_plates() if frame.dim is not None}
    if -1 not in plates:
        raise ValueError(
            f"Site {name!r} is not in a plate of rows. Call true_value inside "
            '`with pyro.plate("rows", len(w)):`, with that plate at dim=-1.'
        )
    if plates[-1] not in (rows, -1):
        raise ValueError(
            f"Site {name!r}: w has {rows} rows but its plate has {plates[-1]}. Give the plate the "
            "size len(w); if it subsamples (`with pyro.plate(...) as index`), pass w[index]."
        )
    return plates | {-1: rows}


def _law(
    name: str, error: Any, w: Tensor, plates: dict[int, int], gaps: bool
) -> tuple[tuple[int, ...], Tensor, ErrorLaw]:
    """The sizes of the outer plates that the law varies along, w as observed, and their law."""
    try:
        given, rows = as_law(error).using(), len(w)
        draws, law = unrolled(without_gaps(given, w.isnan()) if gaps else given, w.shape, plates)
        _warn_if_ambiguous(name, given, rows)
        w, law = law.calibrated(w.repeat(math.prod(draws), 1) if draws else w)
        w, law = with_gaps(w, law) if gaps else (w, law)
        observed = w[:rows] if draws else w
        law = law.to(dtype=w.dtype, device=w.device)
    except ValueError as cause:
        subsampled = any(f.dim == -1 and f.size != f.full_size for f in get_plates())
        hint = " The plate subsamples, so index per-row errors as w is: sd[index]." * subsampled
        raise ValueError(f"Site {name!r}: {cause}{hint}") from cause
    if law.exact is None or law.sd(w).all():
        return draws, observed, law
    # An exact entry has no density, so it gets an error too small to matter, yet one that the
    # floating-point grid around w can resolve.
    size = w.abs().amax(0)
    spread = w.std(0, correction=0)
    spread = spread.where(spread > 0, size.where(size > 0, 1.0))
    floor = torch.maximum(FLOOR * spread, 32 * torch.finfo(w.dtype).eps * size)
    return draws, observed, law.floored(floor)


def _warn_if_ambiguous(name: str, law: ErrorLaw, rows: int) -> None:
    """A learned sd has the shape `(draws, 1)` under `Predictive`, and a per-row one `(rows, 1)`."""
    shapes = [getattr(value, "shape", ()) for value, _ in law.arguments().values()]
    plates = get_plates() if rows > 1 and law.rows == 1 and (rows, 1) in shapes else ()
    if any("predictive" in frame.name and frame.size == rows for frame in plates):
        warnings.warn(
            f"Site {name!r}: error has shape ({rows}, 1), and is read as one sd a row. If it "
            f"is one a draw, give Predictive any num_samples but {rows}.",
            stacklevel=4,
        )


def _prior(name: str, prior: Any, w: Tensor, plates: dict[int, int]) -> Any:
    """The prior as a distribution of one row of `w`."""
    if prior is None:
        raise ValueError(
            f"Site {name!r} needs a prior for the true values, such as prior=dist.Normal(0., 1.) "
            "or a module from me.priors. Only a Berkson error needs none."
        )
    if not (isinstance(prior, torch.distributions.Distribution) and callable(prior)):
        raise TypeError(
            f"Site {name!r}: prior must come from pyro.distributions or be a module from "
            f"me.priors, but got {type(prior).__module__}.{type(prior).__name__}."
        )
    event = prior.event_shape
    if event == w.shape[1:]:
        return prior
    if w.dim() == 1 and event == (1,):
        return OnlyColumn(prior)
    if not event:
        return _for_each_column(name, prior, w.shape[1], plates)
    raise ValueError(
        f"Site {name!r}: the prior has event shape {tuple(event)}, but a row of w has shape "
        f"{tuple(w.shape[1:])}. Give a prior for one row."
    )


def _for_each_column(name: str, prior: Any, d: int, plates: dict[int, int]) -> Any:
    """Spread a prior of numbers over `d` columns. Its last dimension may be rows or columns."""
    shape = tuple(prior.batch_shape)

    def fits(batch: tuple[int, ...]) -> bool:
        return all(n in (1, plates.get(-i)) for i, n in enumerate(reversed(batch), 1))

    by_row = fits(shape)
    by_column = bool(shape) and shape[-1] in (1, d) and fits(shape[:-1])
    if by_row and not by_column:
        return EachColumn(prior, (d,))
    if by_column and (not by_row or set(shape) == {1}):
        return prior.expand((*shape[:-1], d)).to_event(1)
    raise ValueError(
        f"Site {name!r}: cannot tell how a prior of batch shape {shape} applies to w of shape "
        f"{(plates[-1], d)}. End its parameters' shapes in the {d} column(s) and add .to_event(1)."
    )
