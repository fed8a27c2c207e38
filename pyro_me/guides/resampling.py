"""Latent values for rows whose response is unknown.

The encoder was trained on complete rows, and feeding it a made-up response would bias it. Such rows
get sampling-importance-resampling instead: many candidates, weighted by the data the row does have.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.runtime import get_plates
from torch import Tensor

from pyro_me.guides.rows import RowGuide
from pyro_me.guides.sites import Site, plate_of, transform_of
from pyro_me.guides.survey import Call, Survey, by_row, log_density

CANDIDATES = 128
WIDENING = 1.5


@torch.no_grad()
def _candidates(
    guide: RowGuide, plate: str, survey: Survey, call: Call
) -> tuple[dict[str, Site], Tensor]:
    """The model's sites for many candidates, and their log weights, `(candidates, rows)`."""
    log_proposal = []

    def choose(site: Site) -> Tensor | None:
        if site["name"] in guide.calibrated:
            centre, spread = guide.start(site)
            normal = dist.Normal(centre, WIDENING * spread).to_event(centre.dim() - 1)
            proposal = dist.TransformedDistribution(normal, transform_of(site))
            value = proposal.expand(site["fn"].batch_shape).sample()
            log_proposal.append(proposal.log_prob(value))
            return value
        # The row's other latent values come from their priors, which then cancel in the weight.
        if site["name"] in guide.continuous + guide.discrete:
            return None
        return survey.sites[site["name"]]["value"]

    sites = survey.again(call, CANDIDATES, choose)
    terms = [-term for term in log_proposal] + [
        log_density(site)
        for name, site in sites.items()
        if plate_of(site) == plate and (site["is_observed"] or name in guide.calibrated)
    ]
    # With a Berkson error and no response, the prior is already the answer.
    equal = torch.zeros(CANDIDATES, len(survey.indices[plate])).to(guide.head.bias)
    return sites, by_row([equal, *terms])


def resample(guide: RowGuide, plate: str, survey: Survey, call: Call) -> dict[str, Tensor]:
    """Sample the plate's latent sites given only what `call` observes. Call it inside the plate."""
    sites, log_weights = _candidates(guide, plate, survey, call)
    sizes = {frame.dim: frame.size for frame in get_plates() if frame.dim is not None}
    draws = [sizes.get(dim, 1) for dim in range(min(sizes), -1)]
    choice = dist.Categorical(logits=log_weights.T).sample(torch.Size(draws))
    rows = torch.arange(choice.shape[-1], device=choice.device)
    values = {}
    for name in guide.continuous + guide.discrete:
        event = sites[name]["fn"].event_shape
        chosen = sites[name]["value"].reshape(CANDIDATES, len(rows), *event)[choice, rows]
        values[name] = pyro.sample(name, dist.Delta(chosen, event_dim=len(event)))
    return values
