"""The result of a model that NUTS samples whole."""

import sys
from collections.abc import Callable, Container
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.tensors import assign, flatten, moved, positions
from pyro_me.guides import AutoEncoder
from pyro_me.guides.sites import start_of
from pyro_me.guides.survey import log_density
from pyro_me.marginal.joint import JointTarget
from pyro_me.marginal.program import Program, Tied
from pyro_me.marginal.structure import network_weights
from pyro_me.networks.base import Network
from pyro_me.posterior import nuts
from pyro_me.posterior.found import Posterior
from pyro_me.posterior.methods import Request
from pyro_me.posterior.result import ModelResult
from pyro_me.posterior.solution import Solution
from pyro_me.training import engine
from pyro_me.training.loop import History
from pyro_me.training.plan import Plan

ENOUGH, ENOUGH_SAMPLED = 200, 400  # effective draws: by default, and with posterior="sampled"
LONGER = 4  # times the default's cap on the iterations, likewise
WATCHED_ROWS = 16
HELD_KERNEL = (
    "The smoothness of the Gaussian process was chosen as if the rows were independent, and NUTS "
    "holds it there, so its band may be too narrow. A formula for the curve has no such fault."
)


class _Chains(Solution):
    """One whose posterior is always at hand, and is over every unknown."""

    @property
    def drawn_from(self) -> Posterior:
        return self.posterior


@dataclass(eq=False, kw_only=True)
class JointResult(ModelResult):
    """Its draws hold every latent value. `reason` says why none was integrated out."""

    target: JointTarget
    reason: str

    def _solution(self) -> Solution:
        return _Chains(self.target, self.seed, method=self.method)

    @property
    def encoder(self) -> Any:
        raise ValueError(
            f"This result has no guide, as NUTS sampled the whole model. {self.reason} Use its "
            "draws(), true_values() and predict()."
        )

    def moments(self, name: str) -> tuple[Tensor, Tensor]:
        """The mean and the sd of a latent site. An entry whose error is zero is its reading."""
        values = self.solution.draws().sites[name].double()
        seen = self.target.outside[name]["infer"].get("measurement")
        if seen is not None and seen.law.exact is not None:
            exact = seen.law.exact.expand_as(seen.w).reshape(values.shape[1:])
            values = values.where(~exact, seen.w.reshape(exact.shape))
        return values.mean(0), (values - values[0]).std(0)


def widest_of(target: JointTarget) -> Tensor:
    """An sd for each of the target's numbers: that of a site's prior or reading, else a guess."""
    sizes = [tensor.detach().abs().clamp(min=1.0) for tensor in target.unknowns.tensors]
    shapes = target.sites.shapes
    return flatten([*sizes, *(start_of(s)[1].expand(shapes[n]) for n, s in target.outside.items())])


def entries_of(target: JointTarget, names: Container[str]) -> Tensor:
    """Which of the target's numbers are of these sites."""
    mask = torch.zeros_like(target.point(), dtype=torch.bool)
    for name, own in target.sites.split(mask[-len(target.sites.origin) :]).items():
        own.fill_(name in names)
    return mask


def _watching(target: JointTarget, weights: set[str]) -> Callable[[Tensor], Tensor]:
    """From the chains' points to what must mix: the shared unknowns, or else all.

    A network's weights can be permuted, so its chains never agree on them. What they make of some
    rows, with the latent values held, stands for them.
    """
    start = target.point()
    local, reported = entries_of(target, target.local), torch.zeros_like(start, dtype=torch.bool)
    reported[positions(target.reported(target.tensors), target.tensors)] = True
    shared = reported & ~local & ~entries_of(target, weights)
    if not weights:
        return lambda points: points[:, shared if shared.any() else reported]

    @torch.no_grad()
    def densities(point: Tensor) -> Tensor:
        with moved(target.tensors, (point - start) * ~local):
            sites = target.survey().sites.values()
            return flatten(
                log_density(s).flatten()[:WATCHED_ROWS] for s in sites if s["is_observed"]
            )

    return lambda points: torch.cat([points[:, shared], torch.stack([*map(densities, points)])], 1)


def _needs_start(target: JointTarget) -> bool:
    """Whether any of our parts has yet to take its units from the data."""
    unknowns = target.unknowns
    parts = (each for part in unknowns.parts for each in part.modules())
    fresh = any(isinstance(each, Network) and each.fresh for each in parts)
    return fresh or any(not prior.started for prior in unknowns.priors)


def _started(model: Any, data: dict[str, Any], earlier: Any, tied: Tied) -> JointTarget:
    """The target, with our parts fitted as if the units were independent."""
    try:
        target = JointTarget(model, data, earlier)
    except ValueError as refusal:
        raise ValueError(f"{tied} {refusal}") from refusal
    if target.unknowns.rates:
        raise ValueError(
            f"{tied} So the model needs NUTS, which cannot sample a network or a flow whose "
            "weights have no prior. Give them priors with PyroSample, or use a formula or "
            "me.networks.GaussianProcess."
        )
    if not _needs_start(target):
        return target
    program: Program | None = tied.program
    if program is None:
        raise ValueError(
            f"{tied} The modules of me.networks and me.priors take their units from a true value "
            "in a plate of rows. Write x with me.true_value, and tie its rows with pyro.factor."
        )
    program.apart = frozenset()
    engine.train(program, AutoEncoder.default(model), Plan.for_newton(program.count))
    return JointTarget(model, data, earlier)


def sample_whole(
    model: Any,
    data: dict[str, Any],
    earlier: Any,
    tied: Tied,
    request: Request,
    steps: int | None,
    **given: Any,
) -> JointResult:
    """Run NUTS, and leave the model at the posterior's median.

    Args:
        model: A Pyro model.
        data: Its arguments.
        earlier: The state of the parameter store that the user had.
        tied: Why its latent values cannot be integrated out.
        request: What was asked of the posterior.
        steps: The most iterations of a chain; None for the default.
        **given: The result's `labels`, `seed` and `notes`.
    """
    plan, thorough = Plan.for_newton(1).given(1, steps), request.method == "sampled"
    target = _started(model, data, earlier, tied)
    if request.progress:
        print(f"{tied} So NUTS samples the whole model, which is slower.", file=sys.stderr)
    weights = network_weights(target.program)
    most = plan.steps * (LONGER if thorough and steps is None else 1)
    with target.running(approximate=False):
        points, diverging, levels, verdict = nuts.sample(
            target.log_density(),
            target.point(),
            widest_of(target),
            _watching(target, weights),
            most,
            ENOUGH_SAMPLED if thorough else ENOUGH,
            request.progress,
            alike=not weights,
        )
    points = points.flatten(0, 1)
    # Only a mean keeps a flexible curve smooth.
    linear = positions([basis.weights for basis in target.unknowns.bases], target.tensors)
    centre = points.median(0).values.index_put((linear,), points[:, linear].mean(0))
    assign(target.tensors, centre)
    problems = verdict.problems(f"Give more steps, such as steps={3 * max(most, 400)}.")
    problems += [HELD_KERNEL] * bool(target.unknowns.kernels)
    posterior = Posterior(
        points - target.point(),
        f"NUTS on the whole model, {verdict}",
        tuple(problems),
        nuts.CHAINS,
        diverging=diverging.flatten(),
    )
    converged = verdict.finished and verdict.has_mixed
    given["notes"] = (*given["notes"], *problems)
    return JointResult(
        target=target,
        guide=target.guide,
        reason=str(tied),
        history=History(-np.array(levels) / target.rows, verdict.finished, converged, 0),
        plan=plan,
        method="sampled",
        saved=posterior,
        **given,
    )
