"""The response of new rows under a model of the user's own, drawn with its posterior."""

import inspect
from collections.abc import Mapping
from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pyro_me.core.results import FitWarning, warn_caller
from pyro_me.data import choose
from pyro_me.data.model_arguments import read_data, require_mapping
from pyro_me.guides.sites import Site, holds
from pyro_me.guides.survey import Survey
from pyro_me.marginal.program import Program
from pyro_me.marginal.target import Target
from pyro_me.posterior.draws import Draws
from pyro_me.posterior.responses import factors_of, is_factor, response_sites
from pyro_me.posterior.rows import FEW_PARTICLES, row_draws


class Completed(NamedTuple):
    """A model's arguments for new rows.

    Attributes:
        data: All of them. A value of training's stands in for each response that was left out.
        missing: The sites that observe each such argument.
        other: Other values that could stand in for those.
    """

    data: dict[str, Any]
    missing: dict[str, list[str]]
    other: dict[str, Tensor]


def _sites(program: Program, data: dict[str, Any]) -> dict[str, Site]:
    return Survey().of(Program(program.model, data, "", 1, readings=program.readings).call()).sites


def new_rows(target: Target, data: Mapping[str, Any], lengths: set[int]) -> Completed:
    """Complete `data`. Arguments of these `lengths` go by row; others default to training's."""
    require_mapping(data)
    program, trained = target.program, target.program.data
    if unknown := [name for name in data if name not in trained]:
        model = getattr(program.model, "forward", program.model)
        if extra := [name for name in unknown if name not in inspect.signature(model).parameters]:
            raise TypeError(f"data has {extra}, and the model was trained with {list(trained)}.")
    floats = (v for v in trained.values() if isinstance(v, Tensor) and v.is_floating_point())
    given = {name: value for name, value in data.items() if value is not None}
    given = read_data(lambda **_: None, given, next(floats, None))
    length = {n: len(v) for n, v in trained.items() if isinstance(v, Tensor) and v.dim()}
    sizes = {
        length[n]: len(v)
        for n, v in given.items()
        if n in length and isinstance(v, Tensor) and v.dim()
    }
    beside = [site for name, site in program.survey().sites.items() if name in program.apart]
    absent = [
        name
        for name in length.keys() - given.keys()
        if length[name] in lengths and not any(holds(site, trained[name]) for site in beside)
    ]
    ends: list[dict[str, Tensor]] = [{}, {}]
    for name in sorted(absent):
        value = trained[name]
        if not sizes.get(length[name]):
            raise ValueError(
                f"data has no rows to go with {name!r}. Give the new rows' readings and "
                f"covariates, under the names that training had: {list(trained)}."
            )
        # The least is a value that any row can take, whatever its number of trials.
        order = value.reshape(len(value), -1).double().nan_to_num(torch.inf).sum(1).argsort()
        finite = order[value[order].reshape(len(value), -1).isfinite().all(1)]
        for end, row in zip(ends, (finite[0], finite[-1]), strict=True):
            end[name] = value[row].expand(sizes[length[name]], *value.shape[1:]).clone()
    whole = trained | given | ends[0]
    before, missing = _sites(program, whole), {}
    for name, other in ends[1].items():
        after = _sites(program, whole | {name: other})
        missing[name] = [
            n
            for n, site in before.items()
            if site["is_observed"]
            and not is_factor(site)
            and not torch.equal(site["value"], after[n]["value"])
        ]
        if not missing[name] or any("measures" in before[n]["infer"] for n in missing[name]):
            raise ValueError(f"data lacks {name!r}. Only the response may be left out.")
    for name, site in target.outside.items():
        if (
            name not in target.local
            and name in before
            and before[name]["fn"].shape() != site["fn"].shape()
        ):
            raise ValueError(
                f"Site {name!r} has shape {tuple(before[name]['fn'].shape())} for these rows, and "
                f"had {tuple(site['fn'].shape())} in training. Give its plate a size that does not "
                "depend on the rows, such as an argument with the number of groups."
            )
    return Completed(whole, missing, ends[1])


def only_site(names: list[str]) -> str:
    """The site to predict, where the user named none."""
    if len(names) != 1:
        raise ValueError(f"site is needed: name the one of {names} to predict.")
    return names[0]


@torch.no_grad()
def predict(draws: Draws, data: Mapping[str, Any], site: str | None, store: Any) -> Tensor:
    """A site's values for new rows, `(draws, rows, ...)`. `store` is the state of Pyro's."""
    trained, target = draws.target.program, copy(draws.target)
    new = new_rows(target, data, {trained.count, trained.rows})
    target.program = program = Program.inspect(trained.model, new.data, store, trained.plate)
    for name in ("readings", "doubtful", "apart", "smooth"):
        setattr(program, name, getattr(trained, name))
    units = torch.arange(program.count)
    with target.running():
        chunk = next(target.chunks(program.pieces(units[:64], 64)))
        names = [name for each in new.missing.values() for name in each]
        if site is None:
            sites = names or response_sites(chunk, None, "site")
            site = only_site([name for name in sites if not is_factor(chunk.sites[name])])
        choose("site", site, [n for n in chunk.response if not is_factor(chunk.sites[n])])
        names = list(dict.fromkeys([*names, site]))
        names += factors_of(chunk, names, strict=False)
    found = row_draws(Draws(target, draws.deviations, draws.sites), names, units, blind=True)
    if not (ess := found["measures"]["ess"]).isfinite().all():
        rows = (~ess.isfinite()).any(0).nonzero()[:5, 0].tolist()
        raise ValueError(
            f"The model allows no true value for rows {rows} of data. Look for extreme values."
        )
    if poor := int((ess.median(0).values < FEW_PARTICLES).sum()):
        warn_caller(
            f"{poor:,} of the new rows have fewer than {FEW_PARTICLES} effective particles, so "
            "their predictions are rough. Look for readings far from those of training.",
            FitWarning,
        )
    values = found["predictive"][site]
    if program.ragged and site in chunk.nested:  # they come unit by unit
        return values[:, program.ragged.members.order.argsort()]
    return values
