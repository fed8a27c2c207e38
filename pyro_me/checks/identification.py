"""Whether the priors, and not the data, set an answer.

Raising the prior to a power α moves the posterior mean of any g at the rate Cov(g, log prior)
(Kallioinen and others, 2024). So the draws at hand say how the answer depends on the prior.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from pyro_me.checks.finding import Check, Findings

DRAWS = 2000
NO_DRAWS = Findings.without(
    "influence of the priors", "that needs a converged model of few unknowns"
)
SHARE = (
    0.5  # of the posterior's precision that the prior may supply; twice this, of its sd, as shift
)


def prior_share(draws: Tensor, log_prior: Tensor) -> Tensor:
    """For each column of `(draws, answers)`, the prior's share of its precision or half its pull.

    Both are exact for a normal posterior. Ranks stand for the values, so that a long tail does not
    decide them.
    """
    ranks = draws.argsort(dim=0, stable=True).argsort(0).double()
    scores, centred = torch.special.ndtri((ranks + 0.5) / len(draws)), log_prior - log_prior.mean()
    share, shift = -(centred @ scores.square()) / len(draws), centred @ scores / len(draws)
    return share.maximum(shift.abs() / 2).where(draws.std(0) > 0, 0.0)


def identification(
    names: Sequence[str], draws: Tensor, log_prior: Tensor, remedy: str
) -> list[Check]:
    """The check of the answers that depend most on the prior."""
    draws, log_prior = draws.double().cpu(), log_prior.double().cpu()
    kept = log_prior.isfinite() & draws.isfinite().all(1)
    if not (len(names) and kept.any()):
        return []
    shares = prior_share(draws[kept], log_prior[kept])
    weak = ", ".join(name for name, share in zip(names, shares, strict=True) if share > SHARE)
    text = (
        f"The data barely identify {weak}: the priors set much of the estimate or of its interval, "
        f"and others would give another answer. {remedy}"
    )
    name, size = names[int(shares.argmax())], float(shares.max())
    return [Check("prior", name, size, SHARE, math.nan, 0.0, text, alone=True)]
