"""`me.to_arviz`: draws from any trained model and guide."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.data import choose
from pyro_me.data.model_arguments import Labels, read_data, require_callable
from pyro_me.guides.sites import Site, is_discrete, plate_of
from pyro_me.guides.survey import Survey, log_density
from pyro_me.posterior.own_draws import global_draws, own_draws
from pyro_me.posterior.own_runs import Values
from pyro_me.report.converter import ROW, Variable
from pyro_me.report.export_rules import Export
from pyro_me.training.own.parameters import leaves_of
from pyro_me.training.own.rows import OwnRows, first_look

MOST_UNDIVIDED = 20_000  # rows, of a model that can only be run on all of them
LARGEST_CONSTANT = 100_000  # numbers, in an argument that is not per row


def to_arviz(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    data: Mapping[str, Any],
    *,
    response: str | Sequence[str] | None = None,
    draws: int = 500,
    max_rows: int = 2000,
    seed: int = 0,
) -> Any:
    """A trained model and guide as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x).

    Global sites are drawn from the guide. Under each such draw, a row's latent values are drawn by
    importance resampling, and integrated out of its log likelihood. Parameters are read from
    Pyro's store and the modules as they stand, and are held fixed.

    Args:
        model: A Pyro model with a plate of rows at `dim=-1`. It is called as `model(**data)`.
        guide: Its guide, however it was trained.
        data: The model's arguments by name, as for `me.train`.
        response: The observed site or sites to predict; the log likelihood is of these, given the
            row's other observed sites. By default all but the measurements of `me.true_value`.
        draws: The number of independent posterior draws.
        max_rows: With more rows than this, a random sample of them is kept.
        seed: The same seed gives the same draws.
    """
    require_callable("model", model)
    require_callable("guide", guide)
    store = pyro.get_param_store()
    with isolated(seed), store.scope(store.get_state()):
        ready, options = read_data(model, data), (draws, max_rows, seed)
        return export_model(model, guide, ready, Labels.of(data), response, options)


def _response(rows: OwnRows, asked: Any) -> list[str]:
    sites = rows.survey.sites
    observed = [n for n, s in sites.items() if s["is_observed"] and plate_of(s) == rows.plate]
    if asked is None:
        asked = [name for name in observed if "measures" not in sites[name]["infer"]]
    names = list(dict.fromkeys(asked)) if isinstance(asked, list | tuple) else [asked]
    if not names:
        raise ValueError(
            f"There is no response among the observed sites {observed} of the plate "
            f"{rows.plate!r}. Put the response in data, or name one of them with response=."
        )
    return [choose("response", name, observed) for name in names]


def _point_estimates(survey: Survey, shared: Values) -> int:
    """How many of the model's learned numbers have no spread over the draws."""
    with torch.enable_grad():
        total = torch.stack([log_density(site).sum() for site in survey.sites.values()]).sum()
    fixed = [values[0] for values in shared.values() if (values == values[0]).all()]
    return sum(value.numel() for value in [*leaves_of(total), *fixed])


class _Namer:
    """Names the axes of sites and arguments, after plates and the columns of frames."""

    def __init__(self, rows: OwnRows, labels: Labels) -> None:
        self.rows, self.labels = rows, labels

    def _columns(self, site: Site) -> str | None:
        """The dimension of the frame that a site measures or observes, if there is one."""
        seen = site["infer"].get("measurement")
        value = seen.w if seen else site["value"] if site["is_observed"] else None
        for name in self.labels.columns:
            given = self.rows.data[name]
            if value is not None and value.shape == given.shape and (value == given).all():
                return f"{name}_column"
        return None

    def variable(self, name: str, values: Tensor, lead: tuple[str, ...], drawn: bool) -> Variable:
        """A site's values, whose first axes after any draws are `lead`."""
        dims, array = list(lead), values.detach().cpu().numpy()
        if site := self.rows.survey.sites.get(name):
            frames = [f for f in site["cond_indep_stack"] if f.dim is not None]
            plates = {f.dim: f.name for f in frames if not (lead and f.name == self.rows.plate)}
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

    def constants(self, export: Export, observed: Values) -> list[Variable]:
        """The model's numeric arguments, apart from the responses."""
        variables, large = [], []
        for name, value in self.rows.data.items():
            if name in observed or not isinstance(value, Tensor | int | float):
                continue
            array = value.cpu().numpy() if isinstance(value, Tensor) else np.asarray(value)
            dims = [f"{name}_axis_{k}" for k in range(array.ndim)]
            if array.shape[:1] == (self.rows.count,):
                array, dims[0] = array[export.kept], ROW
            elif array.size > LARGEST_CONSTANT:
                large.append(name)
                continue
            if name in self.labels.columns:
                dims[1] = f"{name}_column"
            variables.append(Variable(name, tuple(dims), array.copy()))
        if large:
            export.notes["left_out_arguments"] = (
                f"constant_data leaves out the arguments {large}, which are large and not per row."
            )
        return variables


def export_model(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    data: dict[str, Any],
    labels: Labels,
    response: Any,
    options: tuple[int, int, int],
) -> Any:
    """`to_arviz` on checked data, inside `isolated`. `options` are draws, max_rows and seed."""
    with torch.enable_grad():
        survey = first_look(model, data, pyro.get_param_store().get_state())
    # Only the model has to take fewer rows here, whatever the guide can do.
    rows = OwnRows(model, data, survey, amortised=True)
    export, names = Export(rows.count, *options), _response(rows, response)
    if rows.size_near(1) > MOST_UNDIVIDED:
        raise ValueError(
            f"The model can only be run on {rows.size_near(1):,} rows at once, and the limit is "
            f"{MOST_UNDIVIDED:,}. Size its plate by len(w), put every per-row array in data, and "
            "compute statistics such as w.mean() outside it."
        )
    latent = survey.latent()
    outside = [name for name, site in latent.items() if plate_of(site) != rows.plate]
    local = [survey.sites[name] for name in {*latent, *names} - {*outside}]
    export.require_room(
        per_row=sum(site["fn"].shape().numel() // site["fn"].batch_shape[-1] for site in local),
        besides=sum(latent[name]["value"].numel() for name in outside),
    )
    with torch.no_grad():
        shared = global_draws(rows, guide, outside, export.draws)
        found = own_draws(rows, guide, shared, names, torch.tensor(export.kept), export.draws)
    if fixed := _point_estimates(survey, shared if export.draws > 1 else {}):
        export.notes["point_estimates"] = (
            f"The model has point estimates ({fixed:,} in all), which are the same in every "
            "draw. The draws leave out their uncertainty, and az.loo does not charge for them, so "
            "it flatters this model. Give them priors with pyro.sample, or compare by refitting."
        )

    namer = _Namer(rows, labels)

    def group(values: Values, *lead: str, drawn: bool = True) -> list[Variable]:
        return [namer.variable(name, each, lead, drawn) for name, each in values.items()]

    groups = {
        "posterior": group(shared | found["derived"]) + group(found["local"], ROW),
        "posterior_predictive": group(found["predictive"], ROW),
        "observed_data": group(found["observed"], ROW, drawn=False),
        "constant_data": namer.constants(export, found["observed"]),
    }
    index = labels.indexes.get(rows.count)
    coords = {
        ROW: export.kept if index is None else index[export.kept],
        **{f"{name}_column": columns for name, columns in labels.columns.items()},
    }
    measures = {name: values.double().cpu().numpy() for name, values in found["measures"].items()}
    data_sites = [n for n in names if not isinstance(survey.sites[n]["fn"], dist.Unit)]
    return export.finish(groups, coords, "_and_".join(data_sites or names), measures)
