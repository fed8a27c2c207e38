"""The report and the export of a model that NUTS sampled whole."""

from contextlib import closing
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.checks.finding import Findings
from pyro_me.checks.of_model import ModelSuite
from pyro_me.data import choose
from pyro_me.data.model_arguments import optional_arguments
from pyro_me.guides.sites import Site, Values, holds, is_discrete
from pyro_me.guides.survey import log_density
from pyro_me.posterior.derived import scalar_draws
from pyro_me.posterior.draws import Draws
from pyro_me.posterior.joint import JointResult
from pyro_me.posterior.joint_prediction import dependents
from pyro_me.posterior.responses import is_factor
from pyro_me.report.converter import ROW, Variable
from pyro_me.report.export import Export, Options
from pyro_me.report.model_parameters import parameter_draws
from pyro_me.report.of_model import ModelReport


class _NoChecks(ModelSuite):
    def findings(self) -> Findings:
        return Findings.without("assumptions", "the checks need independent units")


class JointReport(ModelReport):
    """No row has importance weights here, and the chains' verdict is among the notes."""

    result: JointResult

    def __init__(self, result: JointResult) -> None:
        super().__init__(result)
        self.checks = _NoChecks(result)

    def has_weights(self) -> bool:
        return False

    def row_weights(self) -> tuple[np.ndarray, np.ndarray]:
        return np.empty(0), np.empty(0)

    def places(self) -> tuple[Any, Any]:
        return None, slice(None)

    def problems(self) -> list[str]:
        return list(self.result.notes)

    def facts(self) -> dict[str, str]:
        rows = f"{self.result.target.rows:,}"
        return super().facts() | {"Rows": rows, "Why NUTS": self.result.reason}


def _response(result: JointResult, sites: dict[str, Site], asked: Any) -> list[str]:
    """The sites that were asked for, or else those that are clearly no readings."""
    target, data = result.target, result.target.program.data
    observed = {n: site for n, site in sites.items() if site["is_observed"] and not is_factor(site)}

    def observers(argument: str) -> list[str]:
        other = target.at(target.shared()[0], {argument: data[argument].roll(1, 0)}).sites
        return [n for n, s in observed.items() if not torch.equal(s["value"], other[n]["value"])]

    if isinstance(asked, str) and asked not in observed and isinstance(data.get(asked), Tensor):
        asked = observers(asked) or asked
    if asked is not None:
        names = asked if isinstance(asked, list | tuple) else [asked]
        return [choose("response", name, observed) for name in names]
    names = [name for name, site in observed.items() if "measures" not in site["infer"]]
    if names and (len(names) == 1 or any("measurement" in s["infer"] for s in sites.values())):
        return names
    left_out = {
        n for each in optional_arguments(target.program.model, data) for n in observers(each)
    }
    if 0 < len(left_out) < len(names):
        return [name for name in names if name in left_out]
    raise ValueError(
        "The model does not show which of its observed sites are readings and which is the "
        f"response. Name the response's site, or its argument among {list(data)}, with response=."
    )


class JointExport(Export):
    """A row's log likelihood is that of its response given the latent values of its draw.

    Weighting by its inverse leaves that response out, and keeps the row's readings in.
    """

    def __init__(self, result: JointResult, options: Options, response: Any) -> None:
        self.target, self.labels = result.target, result.labels
        self.sites = self.target.survey().sites
        self.response = names = _response(result, self.sites, response)
        # In a loop over the rows, each has a site of its own.
        self._looped = len(names) > 1 and not any(self.sites[n]["fn"].batch_shape for n in names)
        self.name = "_and_".join(names)
        if self._looped:
            self.name = names[0].rstrip("_0123456789") or "response"
        self.size = len(self._log_likelihood(self.sites))
        super().__init__(result.solution, options, self.size)
        self.require_room(len(names) // self.size + 1, len(self.target.point()))
        for argument, value in self.target.program.data.items():
            if isinstance(value, Tensor) and any(holds(self.sites[n], value) for n in names):
                self._require_last(argument, value)

    def _require_last(self, argument: str, value: Tensor) -> None:
        if found := dependents(self.target, argument, value.roll(1, 0)):
            self.notes["dependent_response"] = (
                f"The law of site {found[0]!r} depends on {argument!r} too. The log likelihood "
                "leaves that out, so az.loo does not hold a row's response wholly out."
            )

    def _log_likelihood(self, sites: dict[str, Site]) -> Tensor:
        terms = [torch.atleast_1d(log_density(sites[name])) for name in self.response]
        terms = [term.reshape(-1, term.shape[-1]).sum(0) for term in terms]
        if not self._looped and len({len(term) for term in terms}) > 1:
            raise ValueError(
                f"The sites {list(self.response)} have different numbers of rows. Name one of "
                "them with response=."
            )
        return torch.cat(terms) if self._looped else torch.stack(terms).sum(0)

    def _values(self, sites: dict[str, Site]) -> Values:
        own = {n: sites[n]["value"].expand(sites[n]["fn"].shape()) for n in self.response}
        return {self.name: torch.stack(list(own.values()))} if self._looped else own

    def row_draws(self, draws: Draws) -> dict[str, Values]:
        terms, fresh = [], []
        with self.target.running(approximate=False), closing(iter(draws)) as each:  # type: ignore[type-var]
            for values in each:
                terms.append(self._log_likelihood(self.target.at(values).sites))
                fresh.append(self._values(self.target.at(values, redraw=self.response).sites))
        return {
            "measures": {"log_likelihood": torch.stack(terms)[:, self.kept]},
            "predictive": {name: torch.stack([each[name] for each in fresh]) for name in fresh[0]},
        }

    def _variable(self, name: str, values: Tensor, drawn: bool, whole: bool = False) -> Variable:
        array, dims = values.detach().cpu().numpy(), []
        site = self.sites.get(name)
        plates = {f.dim: f.name for f in site["cond_indep_stack"]} if site else {}
        batch = len(site["fn"].batch_shape) if site else 0
        for axis, size in enumerate(array.shape[drawn:]):
            plate = plates.get(axis - batch) if axis < batch else None
            shared = name in self.target.outside and name not in self.target.local
            if size == self.size and ROW not in dims and not shared:
                array, plate = array.take(self.kept, axis + drawn), ROW
            dims.append(plate or f"{name}_dim_{axis}")
        kind = int if whole else float if array.dtype.kind == "f" else array.dtype
        return Variable(name, tuple(dims), array.astype(kind))

    def posterior(self, draws: Draws, found: dict[str, Values]) -> list[Variable]:
        values = parameter_draws(draws) | draws.sites | scalar_draws(draws)
        return [self._variable(name, each, True) for name, each in values.items()]

    def responses(self, found: dict[str, Values]) -> tuple[list[Variable], list[Variable]]:
        def variables(values: Values, drawn: bool) -> list[Variable]:
            first = self.sites[self.response[0]]  # ArviZ tells counts by their type
            return [
                self._variable(name, each, drawn, is_discrete(self.sites.get(name, first)))
                for name, each in values.items()
            ]

        return variables(found["predictive"], True), variables(self._values(self.sites), False)

    def constants(self, found: dict[str, Values]) -> list[Variable]:
        return [
            self._variable(name, torch.as_tensor(value), False)
            for name, value in self.target.program.data.items()
            if isinstance(value, Tensor | int | float) and name not in found["predictive"]
        ]

    def coords(self) -> dict[str, Any]:
        index = self.labels.indexes.get(self.size)
        return {ROW: self.kept if index is None else index[self.kept]}

    def measures(self, drawn: Values) -> dict[str, np.ndarray]:
        return {"log_likelihood": drawn["log_likelihood"].double().cpu().numpy()}
