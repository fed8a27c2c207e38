"""The latent sites of a regression's rows: x, its columns that stand apart, and gaps in z."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from pyro_me.core.columns import as_dummies, as_positions
from pyro_me.errors.base import IMPOSSIBLE, ErrorLaw
from pyro_me.model.true_value import true_value
from pyro_me.priors.exposures import WithExposures
from pyro_me.priors.imputation import Imputation

# Each is followed by its column. A category's site also ends in the number of levels: `_of_3`.
EXPOSURE, ASSIGNED, GAP = "exposure_", "assigned_", "gap_"


def continuous(w: Tensor, prior: Any, error: ErrorLaw, lower: Tensor | None) -> Tensor:
    """The site `x`. The rest of the model rules out values below `lower`."""
    infer: Any = {"lower": lower}
    with nullcontext() if lower is None else poutine.infer_config(config_fn=lambda _: infer):
        return true_value("x", w, prior=prior, error=error)


def with_exposures(
    prior: WithExposures, w: Tensor, z: Tensor | None, error: ErrorLaw, lower: Tensor | None
) -> Tensor:
    """x, from a site for its continuous columns and one for each set value and each category."""
    columns, own = dict[int, Tensor](), prior.continuous
    if prior.base is not None:
        lower = None if lower is None else lower[own]
        x = continuous(w[:, own], prior.base(z), error.of_columns(own), lower)
        columns |= zip(own, x.unbind(-1), strict=True)
    for j in prior.assigned:
        columns[j] = true_value(f"{ASSIGNED}{j}", w[:, j], error=error.of_columns([j]))
    for block in prior.blocks:
        law, record = prior.law(block, columns, z), error.of_columns(block[:1])
        if len(block) == 1:
            columns[block[0]] = true_value(
                f"{EXPOSURE}{block[0]}", w[:, block[0]], prior=law, error=record
            )
            continue
        name = f"{EXPOSURE}{block[0]}_of_{len(block) + 1}"
        level = true_value(name, as_positions(w[:, block]), prior=law, error=record)
        columns |= zip(block, as_dummies(level, len(block) + 1).to(w).unbind(-1), strict=True)
    return torch.stack(torch.broadcast_tensors(*(columns[j] for j in range(prior.dim))), -1)


def is_latent(name: str) -> bool:
    """Whether this is the name of one of the sites beside `x`."""
    return name.startswith((EXPOSURE, ASSIGNED, GAP))


def joined(sites: Mapping[str, Tensor]) -> Tensor:
    """x with all its columns, from the values of the model's latent sites."""
    apart = dict[int, Tensor]()
    for name, values in sites.items():
        if name.startswith((EXPOSURE, ASSIGNED)):
            _, first, *count = name.replace("_of_", "_").split("_")
            each = as_dummies(values, int(count[0])).unbind(-1) if count else [values]
            apart |= enumerate(each, int(first))
    if not apart:
        return sites["x"]
    columns = list(sites["x"].unbind(-1)) if "x" in sites else []
    for j in sorted(apart):
        columns.insert(j, apart[j])
    found = torch.stack(columns, -1)
    return found if found.is_floating_point() else found.to(torch.get_default_dtype())


def imputed(
    imputation: Imputation, x: Tensor, z: Tensor, sites: Mapping[str, Tensor] | None = None
) -> Tensor:
    """z `(rows, q)` with its NaN filled, shaped `(..., rows, q)` like x.

    A covariate with gaps has a latent site, and an observed one for the rows that have it. For a
    number the first is a standard normal score, so that its particles follow those of x. With
    `sites` nothing is sampled, and those are the latent values.
    """
    filled, earlier = z.nan_to_num(), list[Tensor]()
    columns = list(filled.unbind(-1))
    for k, block in enumerate(imputation.blocks):
        name, law = f"{GAP}{block[0]}", imputation.law(k, x, filled, earlier)
        absent, seen = z[:, block[0]].isnan(), filled[:, block]
        if count := imputation.levels[k]:
            distances, value = (seen[:, None] - imputation.codes(k)).abs().amax(-1).min(1)
            absent = absent | (distances > 1e-3)  # as at the mean of z, which is no level
            known = IMPOSSIBLE * (value[:, None] != torch.arange(count, device=z.device)).to(z)
            logits = law.logits.where(absent[:, None], known)
            latent: Any = dist.Categorical(logits=logits, validate_args=False)
        else:
            value, latent = seen[:, 0], dist.Normal(z.new_zeros(()), 1.0)
        if sites is None:
            infer: Any = {"summed": bool(count)}, {"measures": "z"}
            drawn = pyro.sample(name, latent, infer=infer[0])
            pyro.sample(f"{name}_seen", law.mask(~absent), obs=value, infer=infer[1])
        else:
            drawn = sites[name]
        guess = imputation.codes(k)[drawn] if count else (law.loc + law.scale * drawn)[..., None]
        earlier.append(guess.to(z).where(z[:, block].isnan(), seen))
        for column, values in zip(block, earlier[-1].unbind(-1), strict=True):
            columns[column] = values
    return torch.stack(torch.broadcast_tensors(*columns), -1)
