"""What the checks must know of a user's model, read from its sites."""

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_me.checks import identification, residuals
from pyro_me.checks.battery import first_chunk
from pyro_me.checks.remedies import OWN_MODEL
from pyro_me.checks.suite import Answers, Suite
from pyro_me.checks.terms import Setting
from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import leaves_of
from pyro_me.guides.sites import Site
from pyro_me.guides.survey import log_density
from pyro_me.infer.sites import core
from pyro_me.marginal.target import Target
from pyro_me.posterior.result import ModelResult

_MOST_ENTRIES = 20  # of a site that counts as an answer


def _setting(target: Target) -> Setting:
    unknowns, columns = target.unknowns, []
    for site, seen in residuals.measurements(first_chunk(target)).items():
        d = seen.w.shape[1]
        columns += [site] if d == 1 else [f"{site}[{j}]" for j in range(d)]
    flexible = unknowns.networks or unknowns.layers or any(b.has_kernel for b in unknowns.bases)
    return Setting("", columns, {}, not flexible, None, OWN_MODEL, {})


def _is_effects(site: Site) -> bool:
    """Whether a site may be random effects: many numbers, or several that are standard normal."""
    law, size = core(site["fn"]), site["value"].numel()
    standard = isinstance(law, dist.Normal) and not law.loc.any() and (law.scale == 1).all()
    return size > _MOST_ENTRIES or (size > 1 and bool(standard))


@torch.enable_grad()
def _answers(target: Target) -> dict[str, torch.distributions.Distribution]:
    """The prior of each small site that the response depends on, if no other site bears on it.

    Random effects are meant to be shrunk, and a prior on the error is meant to be believed.
    """
    chunk = first_chunk(target)
    shared = {n: v.detach().clone().requires_grad_() for n, v in chunk.shared.items()}
    sites = chunk.run(shared, {n: chunk.sites[n]["value"][None] for n in chunk.latent}, 1).sites[0]

    def reached(*names: str) -> set[Tensor]:
        return {leaf for name in names for leaf in leaves_of(log_density(sites[name]).sum())}

    used = reached(*chunk.response)
    used -= reached(*(name for name, site in sites.items() if "measures" in site["infer"]))
    return {
        name: chunk.survey.sites[name]["fn"]
        for name, value in shared.items()
        if value in used and reached(name) <= {value} and not _is_effects(chunk.survey.sites[name])
    }


class ModelSuite(Suite[ModelResult]):
    """The checks of a result of `me.train`."""

    def setting(self) -> Setting:
        with self.result.target.running():
            return _setting(self.result.target)

    def has_answers(self) -> bool:
        return bool(self.result.target.sites and self.result.target.is_complete)

    def answers(self) -> Answers | None:
        target = self.result.target
        with isolated(self.result.seed), torch.no_grad(), target.running():
            if not (priors := _answers(target)):
                return None
            sites = self.result.solution.draws(identification.DRAWS).sites
            terms = [law.log_prob(sites[n]).reshape(len(sites[n]), -1) for n, law in priors.items()]
        columns = {name: sites[name].reshape(len(sites[name]), -1) for name in priors}
        names = [
            name if each.shape[1] == 1 else f"{name}[{j}]"
            for name, each in columns.items()
            for j in range(each.shape[1])
        ]
        return Answers(names, torch.cat(list(columns.values()), 1), torch.cat(terms, 1).sum(1))
