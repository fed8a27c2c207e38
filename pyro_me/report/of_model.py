"""A user's model in its report, under the names of its sites."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from pyro_me.checks.of_model import ModelSuite
from pyro_me.guides.sites import Values
from pyro_me.posterior.derived import has_scalars, scalar_draws
from pyro_me.posterior.draws import Draws
from pyro_me.posterior.result import ModelResult
from pyro_me.report import model_parameters
from pyro_me.report.base import Named, Report, Tables, by_entry

_MOST_ENTRIES = 20  # of one site, in the summary's table
_SHOW_SPREAD = 200  # draws that tell what varies; each may cost a run of the guide
_varying: "WeakKeyDictionary[ModelResult, Values]" = WeakKeyDictionary()


class ModelReport(Report[ModelResult]):
    """That of a result of `me.train`."""

    def __init__(self, result: ModelResult) -> None:
        super().__init__(ModelSuite(result))
        self.target = result.target

    def has_names(self) -> bool:
        return model_parameters.has_names(self.target)

    def _derived(self, draws: Draws) -> Values:
        """The scalar deterministic sites, less any that is the same in all the result's draws."""
        result = self.result
        with self.target.running(approximate=False):
            if result not in _varying:
                found = scalar_draws(result.solution.draws()) if has_scalars(self.target) else {}
                _varying[result] = {n: v for n, v in found.items() if (v != v[0]).any()}
            if draws.deviations is result.deviations and self.target.is_complete:
                return _varying[result]
            found = scalar_draws(draws) if _varying[result] else {}
        return {name: found[name] for name in _varying[result]}

    def named(self, deviations: Tensor) -> Named:
        with self.target.running():
            draws = Draws.of(self.target, deviations)
        named = model_parameters.named_draws(draws) | self._derived(draws)
        return {name: values.cpu().numpy().copy() for name, values in named.items()}

    def estimates(self, drawn: Named) -> dict[str, float]:
        centre: Any = np.mean if self.result.saved and self.result.saved.earlier else np.median
        return {name: float(centre(values)) for name, values in drawn.items()}

    def caveats(self) -> list[str]:
        count = len(self.result.solution.drawn_from.deviations)
        some = torch.arange(0, count, max(1, count // _SHOW_SPREAD))
        held = self.result.solution.draws(some).held()
        message = f"{held:,} numbers are point estimates, whose uncertainty the draws leave out."
        return [message] if held else []

    def title(self) -> str:
        model = self.target.program.model
        return getattr(model, "__name__", type(model).__name__)

    def facts(self) -> dict[str, str]:
        program, modules = self.target.program, self.target.unknowns.modules
        facts = {"Rows": f"{program.rows:,}"}
        if program.ragged:
            facts["Rows"] += f", in {program.count:,} units of {program.plate!r}"
        for other in program.others:
            facts["Rows"] += f", and {other.rows:,} of {other.plate!r}"
        if program.readings:
            facts["Readings"] = ", ".join(f"{n} of {of}" for n, (of, _) in program.readings.items())
        if modules:
            facts["Modules"] = ", ".join(type(module).__name__ for module in modules)
        return facts

    def reliability(self) -> dict[str, float]:
        """As for a regression, from a sample of the rows."""
        target, found = self.target, dict[str, Any]()
        for name, site in target.survey(20_000).sites.items():
            if seen := site["infer"].get("measurement"):
                ratios = seen.law.sd(seen.w).square().mean(0) / seen.law.center(seen.w).var(
                    0, correction=0
                )
                shares = 1 / (1 + ratios) if seen.law.berkson else (1 - ratios).clamp(min=0)
                found |= by_entry(name, shares.reshape(site["fn"].event_shape))
        return {name: float(share) for name, share in found.items()}

    def places(self) -> tuple[Any, Any]:
        return self.result.labels.indexes.get(self.target.program.count), slice(None)

    def tables(self, notes: list[str]) -> tuple[Tables, None]:
        import pandas as pd

        deviations, caveats = self.deviations()
        notes += caveats
        shown = {} if deviations is None else self.named(deviations)
        for name, entries in [(name, each[0].size) for name, each in shown.items()]:
            if entries > _MOST_ENTRIES:
                notes.append(f"{name} has {entries:,} entries, and is not in the table.")
                del shown[name]
        tables = {
            "Parameters": self.table(shown),
            "Measurement": pd.Series(self.reliability(), dtype=float).to_frame("reliability"),
        }
        return {key: table for key, table in tables.items() if len(table)}, None
