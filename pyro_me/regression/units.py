"""Between the user's units and the standard units in which the model lives."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.membership import Membership
from pyro_me.data import Scaling, Table, choose
from pyro_me.data.responses import first_code
from pyro_me.errors.base import ErrorLaw
from pyro_me.model.rows import Rows
from pyro_me.regression.context import Context

# The sd given to an exact entry, in standard units: too small to matter, yet a density.
EXACT = 1e-3
# Noise under this share of y's spread pins x more finely than float32 can integrate over.
PRECISE = 1e-2
_LEAST_WEIGHT = 1e-20  # so that none underflows to zero


def _scatter(table: Table) -> float:
    """That of y about a plane in w and z, on some of the rows."""
    every = slice(None, None, max(1, len(table.y) // 1000))
    design = np.nan_to_num(np.column_stack([table.w[every], table.z[every]]))
    design, y = Scaling.of(design).forward(design), table.y[every] - table.y[every].mean()
    return float((y - design @ np.linalg.lstsq(design, y, rcond=None)[0]).std())


@dataclass(frozen=True, eq=False)
class Units:
    """The scalings of w, y and z, and the precision and device of the model.

    Rows of subjects or groups have a `context` too.
    """

    w: Scaling
    y: Scaling
    z: Scaling
    dtype: torch.dtype
    device: torch.device
    context: Context | None = None

    @classmethod
    def of(cls, table: Table, response: str, dtype: Any, device: Any) -> "Units":
        """Means and sds. Counts, labels and yes-or-no columns stay as they are."""
        y = Scaling.of(table.y) if response == "real" else Scaling(np.zeros(()), np.ones(()))
        if response == "ordinal":
            y = Scaling(np.array(first_code(table.schema.y_levels)), np.ones(()))
        w, binary = Scaling.of(table.w), list(table.schema.binary)
        w.loc[binary], w.scale[binary] = 0.0, 1.0
        noise = np.median(table.known.get("y_sd", np.inf))
        if dtype is None and response == "real" and min(noise, _scatter(table)) < PRECISE * y.scale:
            dtype = "float64"
        return cls(w, y, Scaling.of(table.z), read_dtype(dtype), read_device(device))

    def with_context(self, table: Table, error: ErrorLaw) -> "Units":
        """With that of these training rows, if they need one."""
        return replace(self, context=Context.of(self.rows(table, error))) if table.units else self

    def tensor(self, values: np.ndarray) -> Tensor:
        """A copy of the values in the model's precision, on its device."""
        return torch.tensor(np.ascontiguousarray(values), dtype=self.dtype, device=self.device)

    def law(self, error: ErrorLaw, w: Tensor) -> ErrorLaw:
        """A conformed law in the user's units, ready for the model, which has these `w`."""
        law = error.standardized(self.w.loc, self.w.scale)
        law = (law if law.exact is None else law.floored(EXACT)).to(self.dtype, self.device)
        least = torch.finfo(self.dtype).tiny ** 0.4
        if (law.sd(w) < least).any():  # its square would underflow
            raise ValueError(
                f"error has an sd under {least:.0e} of the spread of w, which is too small to "
                "compute with. Check its units, and give 0 where a measurement is exact."
            )
        return law

    def log_scale_of(self, error: ErrorLaw) -> Any:
        """What standardising adds to the log density of the readings that each row has."""
        logs = np.log(self.w.scale)
        return logs.sum() if error.absent is None else ~error.absent.cpu().numpy() @ logs

    def rows(self, table: Table, error: ErrorLaw) -> Rows:
        """The table and its law, ready for the model."""
        known = {
            name: self.tensor(values / self.y.scale if name == "y_sd" else values)
            for name, values in table.known.items()
        }
        pairs = (self.w, table.w), (self.y, table.y), (self.z, table.z)
        w, y, z = (self.tensor(scaling.forward(values)) for scaling, values in pairs)
        subjects, groups = (
            Membership.of(torch.tensor(each.codes, device=self.device)) if each else None
            for each in (table.subjects, table.groups)
        )
        given = {"z_absent": table.z_absent, "clusters": table.clusters and table.clusters.codes}
        more = {n: torch.tensor(v, device=self.device) for n, v in given.items() if v is not None}
        if table.weights is not None:
            # They sum to the effective number of rows, so that priors weigh as they should.
            each = table.weights[table.subjects.first if table.subjects else slice(None)]
            each = each / each.max()
            scale = each.sum() / np.square(each).sum() / table.weights.max()
            more["weights"] = self.tensor(table.weights * scale).clamp(min=_LEAST_WEIGHT)
        rows = Rows(w, y, z, self.law(error, w), known, subjects, groups, **more)
        return replace(rows, context=self.context(rows)) if self.context else rows


def read_dtype(dtype: Any) -> torch.dtype:
    """float32 or float64, from a name or torch's or numpy's type; None is torch's default."""
    if dtype is None:
        dtype = torch.get_default_dtype()
    name = getattr(dtype, "__name__", str(dtype)).removeprefix("torch.")
    return getattr(torch, choose("dtype", name, ("float32", "float64")))


def read_device(device: Any) -> torch.device:
    """The device, refused unless it can hold the float64 numbers that a fit needs."""
    try:
        probe = torch.zeros((), dtype=torch.float64, device=device)
        probe.item()
    except (RuntimeError, AssertionError, TypeError) as cause:
        raise ValueError(f"device={device!r} cannot be used ({cause}). Use 'cpu'.") from cause
    return probe.device


def to_numpy(values: Tensor) -> np.ndarray:
    """A float64 array of the values."""
    return values.detach().cpu().double().numpy()
