"""Widening a posterior for a law of x that was fitted to the same readings, and then held."""

from dataclasses import replace

import torch

from pyro_me.marginal.slopes import response_slopes, wide_guides
from pyro_me.marginal.target import Target
from pyro_me.posterior.found import Posterior
from pyro_me.priors import LowRankMixture


def widened(target: Target, found: Posterior) -> Posterior:
    """The draws, spread about their mean by the root of 1 + E[(g · (w - E[x | w]))²].

    g is the slope of log p(y | w) by a shift of x. An error in the fitted covariance shrinks each
    row's w wrongly, which acts as that much more noise in y. For a line this gives the variance of
    the moment estimator, less one term of rank one (Fuller, 1987, section 2.2). The law's error
    does not fall with any rows beyond those that it was fitted to.
    """
    variance = 0.0
    with target.running():
        for name, guide in wide_guides(target).items():
            prior = target.survey(2).sites[name]["infer"]["measurement"].prior
            if not isinstance(prior, LowRankMixture):
                continue
            totals = torch.zeros(3, dtype=torch.float64)
            for nodes, slopes in response_slopes(target, name):
                given = guide.given_readings(nodes.chunk.sites[name]["infer"]["measurement"])
                changes = (slopes * (given.w - given.mean) * given.is_read).sum(1)
                share = (given.times_covariance(slopes[:, None])[:, 0] * slopes).sum()
                totals += torch.stack(
                    [changes.square().sum(), share, 0 * share + len(slopes)]
                ).cpu()
            # The mean share is that of x in y's variance. Beyond 1, particles have made g noisy.
            own = float((totals[0] / totals[1:].max()).nan_to_num())
            variance += own * max(1.0, target.program.count / max(int(prior.rows), 1))
    if not variance:
        return found
    mean = found.deviations.mean(0)
    return replace(found, deviations=mean + (found.deviations - mean) * (1 + variance) ** 0.5)
