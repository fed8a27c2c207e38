"""The response of new rows that depend on each other, as those of a fresh series do.

Under each draw of the shared unknowns, the new rows' latent values get a Markov chain of their own.
The chains run side by side, by Hamiltonian Monte Carlo, and each gives one draw.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any

import torch
from torch import Tensor

from pyro_me.core.results import FitWarning, warn_caller
from pyro_me.core.tensors import flatten
from pyro_me.data import choose
from pyro_me.guides.sites import Site, Values
from pyro_me.guides.survey import log_density
from pyro_me.infer.independence import same
from pyro_me.marginal.joint import JointTarget
from pyro_me.marginal.traced import Traced
from pyro_me.posterior.draws import Draws
from pyro_me.posterior.joint import entries_of, widest_of
from pyro_me.posterior.metric import Metric
from pyro_me.posterior.prediction import new_rows, only_site

Gradients = Callable[[Tensor], tuple[Tensor, Tensor]]
FEWEST_CHAINS, MOST_FITTED = 100, 300  # the first to tune by; the second bounds a metric's cost
ROUND, TUNING_ROUNDS, ROUNDS, MOST_STEPS = 5, 3, 20, 16
ACCEPTANCE = 0.8
UNMIXED = (
    "The chains of the new rows' latent values have not mixed, so these predictions may be off. "
    "Look for readings far from those of training, or predict fewer rows at a time."
)


def _conditional_draws(gradients: Gradients, start: Tensor, widest: Tensor) -> tuple[Tensor, bool]:
    """The last of each chain's `(chains, size)` points, and whether the chains have mixed."""
    (level, slope), point = gradients(start), start

    metric = Metric.around(lambda steps: gradients(start + steps)[1] - slope, widest, len(start))
    step = torch.full_like(start[:, :1], 0.5)
    for number in range(ROUNDS):
        before = point, slope
        for _ in range(ROUND):
            momentum, size = torch.randn_like(point), step * (0.5 + torch.rand_like(step))
            energy, at, force = momentum.square().sum(1) / 2 - level, point, slope
            # A quarter turn takes a standard normal to an independent draw.
            for _ in range(min(math.ceil(math.pi / 2 / float(step.median())), MOST_STEPS)):
                momentum = momentum + size / 2 * metric.pulled(force)
                at = at + size * metric(momentum)
                reached, force = gradients(at)
                momentum = momentum + size / 2 * metric.pulled(force)
            gain = (energy + reached - momentum.square().sum(1) / 2).nan_to_num(-math.inf)
            chance = gain.exp().clamp(max=1.0)
            taken = torch.rand_like(chance) < chance
            point, slope = at.where(taken[:, None], point), force.where(taken[:, None], slope)
            level = reached.where(taken, level)
            if number < TUNING_ROUNDS or number % 2:
                step = step * (chance[:, None] - ACCEPTANCE).exp()
        moves, turns = point - before[0], slope - before[1]
        if number < TUNING_ROUNDS or number % 2:
            metric = metric.refitted(moves[:MOST_FITTED], turns[:MOST_FITTED], number > 0)
        if number >= TUNING_ROUNDS:
            # Between two independent draws, a coordinate's move times its gradient's has mean -2.
            products = -moves * turns / 2
            slack = 0.1 + 4 * products.std(0).clamp(max=3.0) / len(point) ** 0.5
            if ((products.mean(0) - 1).abs() < slack).all():
                return point, True
    return point, False


def _latent_draws(new: JointTarget, draws: Draws, response: list[str]) -> Values:
    """Every latent site of the new rows under each draw."""
    trained: Any = draws.target
    count, size = len(draws.deviations), len(flatten(trained.unknowns.tensors))
    old = trained.point() + draws.deviations[torch.arange(max(count, FEWEST_CHAINS)) % count]
    points, local = new.point().repeat(len(old), 1), entries_of(new, new.local)
    points[:, :size], places = old[:, :size], new.sites.split(torch.arange(size, len(local)))
    for name, values in trained.sites.split(old[:, size:]).items():
        if name not in new.local and name in places:
            points[:, places[name].flatten()] = values.reshape(len(old), -1)
    density = Traced(new.log_density(response), points)

    def gradients(free: Tensor) -> tuple[Tensor, Tensor]:
        points[:, local] = free
        levels, slopes = density(points)
        return levels, slopes[:, local]

    start, mixed = points[:, local], True
    for _ in range(2 * bool(local.any())):  # again if the trace does not hold
        points[:, local], mixed = _conditional_draws(gradients, start, widest_of(new)[local])
        if all(map(density.agrees, points[:FEWEST_CHAINS], density(points)[0])):
            break
    if not mixed:
        warn_caller(UNMIXED, FitWarning)
    return new.constrained(points[:count, size:].to(new.sites.origin))[0]


def dependents(target: JointTarget, argument: str, other: Tensor) -> list[str]:
    """The sites whose law changes when an argument takes this other value."""
    values = target.shared()[0]
    before, after = target.at(values).sites, target.at(values, {argument: other}).sites

    def density(name: str, site: Site) -> Tensor:
        return log_density(site | {"value": before[name]["value"]})

    return [n for n, site in before.items() if not same(density(n, site), density(n, after[n]))]


@torch.no_grad()
def predict(draws: Draws, data: Mapping[str, Any], site: str | None, store: Any) -> Tensor:
    """As `prediction.predict`. `site` may name an argument whose entries are a site each."""
    trained: Any = draws.target
    lengths = {
        site["value"].shape[0]
        for site in trained.survey().sites.values()
        if site["is_observed"] and site["value"].dim() and site["value"].shape[0] > 1
    }
    rows = new_rows(trained, data, lengths | {trained.rows})
    new = JointTarget(trained.program.model, rows.data, store)
    new.local = {n: None for n in new.outside if n in trained.local or n not in trained.outside}
    response = [name for each in rows.missing.values() for name in each]
    named = {name: [name] for name in response}
    named |= {name: each for name, each in rows.missing.items() if len(each) > 1}
    if not named:
        raise ValueError("data has every response. Leave out the one that is to be predicted.")
    default = [each[0] if len(each) == 1 else name for name, each in rows.missing.items()]
    wanted = named[choose("site", only_site(default) if site is None else site, named)]
    with new.running(approximate=False):
        for argument, other in rows.other.items():
            if found := dependents(new, argument, other):
                raise ValueError(
                    f"The law of site {found[0]!r} depends on {argument!r}, which was left out. In "
                    "a model that is sampled whole, only a response that nothing else depends on "
                    "can be predicted."
                )
        latent, fresh = _latent_draws(new, draws, response), []
        with closing(iter(draws)) as each:  # type: ignore[type-var]
            for number, _ in enumerate(each):
                sites = new.at({n: v[number] for n, v in latent.items()}, redraw=response).sites
                values = [sites[name]["value"] for name in wanted]
                fresh.append(torch.stack(values) if len(values) > 1 else values[0])
    return torch.stack(fresh)
