"""Draws from a user's model for ArviZ, named after its sites and plates."""

from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_me.data.model_arguments import Labels
from pyro_me.guides.sites import Site, Values, is_discrete
from pyro_me.posterior.draws import Draws
from pyro_me.posterior.responses import response_sites
from pyro_me.posterior.rows import row_draws
from pyro_me.posterior.solution import Solution
from pyro_me.report.converter import ROW, Variable
from pyro_me.report.export import Export, Options
from pyro_me.report.model_parameters import parameter_draws

UNIT = "unit"
MOST_UNDIVIDED = 20_000  # rows, of a model that can only be run on all of them
LARGEST_CONSTANT = 100_000  # numbers, in an argument that is not per row


class ModelExport(Export):
    """See `me.to_arviz`. Axes are named after plates and the columns of frames."""

    def __init__(self, solution: Solution, options: Options, labels: Labels, response: Any) -> None:
        target, program = solution.target, solution.target.program
        members = program.ragged.members if program.ragged else None
        super().__init__(solution, options, program.count, members, UNIT if members else ROW)
        if program.size_near(1) > MOST_UNDIVIDED:
            raise ValueError(
                f"The model can only be run on {program.size_near(1):,} rows at once, and the "
                f"limit is {MOST_UNDIVIDED:,}. Size its plate by len(w), put every per-row array "
                "in data, and compute statistics such as w.mean() outside it."
            )
        with target.running():
            chunk = next(target.chunks(program.pieces(torch.tensor(self.kept), 1024)))
        self.chunk, self.program, self.labels = chunk, program, labels
        self.response = names = response_sites(chunk, response)
        data_sites = [n for n in names if not isinstance(chunk.sites[n]["fn"], dist.Unit)]
        self.name = "_and_".join(data_sites or names)
        self.require_room(
            per_row=sum(chunk.sites[n]["fn"].shape().numel() for n in {*chunk.latent, *names})
            // chunk.size,
            besides=sum(
                site["value"].numel()
                for n, site in chunk.survey.latent().items()
                if n not in chunk.sites
            ),
        )

    def _columns(self, site: Site) -> str | None:
        """The dimension of the frame that a site measures or observes, if there is one."""
        seen = site["infer"].get("measurement")
        value = seen.w if seen else site["value"] if site["is_observed"] else None
        for name in self.labels.columns:
            given = self.chunk.model.kwargs[name]
            if value is not None and value.shape == given.shape and (value == given).all():
                return f"{name}_column"
        return None

    def _variable(self, name: str, values: Tensor, lead: tuple[str, ...], drawn: bool) -> Variable:
        """A site's values, whose first axes after any draws are `lead`."""
        dims, array = list(lead), values.detach().cpu().numpy()
        if site := self.chunk.survey.sites.get(name):
            frames = [f for f in site["cond_indep_stack"] if f.dim is not None]
            plates = {f.dim: f.name for f in frames if not (lead and f.name == self.program.plate)}
            axes = range(-len(site["fn"].batch_shape), -len(lead))
            dims += [plates.get(axis, f"{name}_batch_{-axis}") for axis in axes]
            if site["fn"].event_dim == 1 and (columns := self._columns(site)):
                dims.append(columns)
            # ArviZ tells counts from measurements by their type.
            if is_discrete(site) and (array % 1 == 0).all():
                array = array.astype(int)
        dims += [f"{name}_dim_{k}" for k in range(array.ndim - drawn - len(dims))]
        return Variable(
            name, tuple(dims), array.astype(float) if array.dtype.kind == "f" else array
        )

    def constants(self, found: dict[str, Values]) -> list[Variable]:
        """The model's numeric arguments, apart from the responses."""
        variables, large = [], []
        for name, value in self.program.data.items():
            if name in found["observed"] or not isinstance(value, Tensor | int | float):
                continue
            array = value.cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
            dims = [f"{name}_axis_{k}" for k in range(array.ndim)]
            if array.shape[:1] == (self.program.count,):
                array, dims[0] = array[self.kept], self.unit
            elif array.shape[:1] == (self.program.rows,):
                array, dims[0] = array[self.rows], ROW
            elif array.size > LARGEST_CONSTANT:
                large.append(name)
                continue
            if name in self.labels.columns:
                dims[1] = f"{name}_column"
            variables.append(Variable(name, tuple(dims), array.copy()))
        if large:
            self.notes["left_out_arguments"] = (
                f"constant_data leaves out the arguments {large}, which are large and not per row."
            )
        return variables

    def _by_row(self, values: Values, drawn: bool = True) -> list[Variable]:
        def lead(name: str, length: int) -> str:
            in_plate = name in self.chunk.sites and name not in self.chunk.nested
            return ROW if not in_plate and length == len(self.rows) else self.unit

        return [self._variable(n, v, (lead(n, v.shape[drawn]),), drawn) for n, v in values.items()]

    def posterior(self, draws: Draws, found: dict[str, Values]) -> list[Variable]:
        # A point estimate is no draw, and the notes tell of it.
        varied = {n: v for n, v in parameter_draws(draws).items() if (v != v[0]).any()}
        shared = varied | draws.sites | found["derived"]
        for other in draws.target.others:
            every = torch.arange(other.program.count)
            local = row_draws(Draws(other, draws.deviations, draws.sites), (), every)["local"]
            shared |= {name: values for name, values in local.items() if name in other.local}
        return [self._variable(n, v, (), True) for n, v in shared.items()] + self._by_row(
            found["local"]
        )

    def responses(self, found: dict[str, Values]) -> tuple[list[Variable], list[Variable]]:
        observed = {name: values[0] for name, values in found["observed"].items()}
        return self._by_row(found["predictive"]), self._by_row(observed, drawn=False)

    def coords(self) -> dict[str, Any]:
        labels, program = self.labels, self.program
        axes = (ROW, program.rows, self.rows), (self.unit, program.count, self.kept)
        return {
            **{dim: labels.indexes[n][at] if n in labels.indexes else at for dim, n, at in axes},
            **{f"{name}_column": columns for name, columns in labels.columns.items()},
        }

    def measures(self, drawn: Values) -> dict[str, np.ndarray]:
        return {name: drawn[name].double().cpu().numpy() for name in ("log_likelihood", "ess")}
