"""Where the regression functions start: an ordinary regression of y on the calibrated x."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor, nn

from pyro_me.core.tensors import assign, flatten, learned
from pyro_me.marginal import information
from pyro_me.marginal.curvature import Pattern
from pyro_me.marginal.density import Density
from pyro_me.marginal.integration import OnNodes
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.outside import reached_outside
from pyro_me.marginal.scores import by_columns
from pyro_me.marginal.target import Target
from pyro_me.networks.base import Network
from pyro_me.networks.basis import Basis
from pyro_me.priors import Prior
from pyro_me.training.newton import Ascent, Newton
from pyro_me.training.start import RULE, Start

MOST_ROWS, SIMULATED_ROWS = 4000, 1000
ROUNDS, SCORING_STEPS, NOISE_STEPS = 6, 5, 12
TOLERANCE = 0.5  # in standard errors
_NUDGE = 0.125  # of the error's sd


@torch.no_grad()
def prepare_inputs(target: Target, networks: list[Network]) -> None:
    """Show each network its inputs at the measurements, and how far the error moves them."""
    seen: dict[nn.Module, list[Tensor]] = {network: [] for network in networks}
    found: dict[nn.Module, list[Tensor]] = {network: [] for network in networks}
    program = target.program
    for chunk in target.chunks(program.pieces(torch.arange(program.count), 50_000)):
        local = {name: chunk.as_held(name, chunk.sites[name]["value"]) for name in chunk.latent}
        nudged = dict(local)
        for name in local:
            if measured := chunk.sites[name]["infer"].get("measurement"):
                sd = measured.law.sd(measured.w).minimum(measured.w.std(0, correction=0))
                nudged[name] = local[name] + (_NUDGE * sd * torch.randn_like(sd).sign()).view_as(
                    local[name]
                )
        with ExitStack() as stack:
            for network in networks:
                note = lambda module, args: seen[module].append(args[0][None].flatten(0, -2))  # noqa: E731
                stack.enter_context(network.register_forward_pre_hook(note))
            chunk.trace({}, local), chunk.trace({}, nudged)
        for module, calls in seen.items():
            x, moved = torch.cat(calls).chunk(2)
            found[module].append(torch.stack([x, (moved - x).abs().nan_to_num(0, 0) / _NUDGE]))
            calls.clear()
    for network in networks:
        x, sd = (both := torch.cat(found[network], 1))[:, both[0].isfinite().all(1)]
        network.prepare(x, 3 * sd, sd.mean(0))


@contextmanager
def constant(networks: list[Network], like: Tensor) -> Iterator[list[Tensor]]:
    """Inside, each network gives a trainable constant, which starts at zero."""
    levels = [like.new_zeros(getattr(each, "outputs", 1), requires_grad=True) for each in networks]
    with ExitStack() as stack:
        for network, level in zip(networks, levels, strict=True):
            replace = lambda module, args, output, level=level: level.expand_as(output)  # noqa: E731
            stack.enter_context(network.register_forward_hook(replace))
        yield levels


def output_units(start: Start, levels: list[Tensor], precision: Tensor) -> list[Tensor]:
    """Each constant with the sd of its working residuals: that of y, under a normal likelihood."""
    target = start.target
    marginals = list(target.nodes(start.index, RULE.nodes, blind=True))
    point = flatten(levels).detach()

    def row_scores(at: Tensor) -> Tensor:
        assign(levels, at)
        rows = [each.log_likelihood(each.run(target.shared()[0])) for each in marginals]
        return torch.cat([by_columns(each, levels) for each in rows])

    here = row_scores(point)
    size, curvature = here.square().mean(0).sqrt(), precision.diagonal()[: len(point)]
    if reached_outside(target, marginals[0], levels):
        # The precision holds those terms' curvature too, and a tight pin would leave no room for f.
        steps = (1 / size).nan_to_num(0, 0).diag()
        falls = torch.stack([(here - row_scores(point + step)).mean(0) for step in steps])
        curvature = falls.diagonal() * size * target.program.count
        assign(levels, point)
    sds = (size * target.program.count / curvature).split([len(v) for v in levels])
    return [torch.stack([v.detach(), sd.to(v)]) for v, sd in zip(levels, sds, strict=True)]


def warm_start(target: Target, fresh: list[nn.Module]) -> None:
    """Fit the `fresh` bases, and the noise of any likelihood of ours."""
    index = target.program.sample(MOST_ROWS)

    def calibrated(index: Tensor) -> list[Nodes]:
        chunks = target.chunks(target.program.pieces(index, MOST_ROWS))
        return [Nodes.proposed(chunk, target.guide, 1, "lattice", blind=True) for chunk in chunks]

    pieces, repeats = calibrated(index), -(-SIMULATED_ROWS // len(index))
    bases = [each for each in target.unknowns.bases if each in fresh]
    copies = calibrated(index.repeat(repeats)) if bases and repeats > 1 else pieces
    likelihoods = (part for part in target.unknowns.nuisances if not isinstance(part, Prior))
    noise = [t for part in likelihoods if not part.started for t in learned(part).values()]
    noise = [tensor for tensor in noise if tensor in set(target.solved)]
    for _ in range(ROUNDS):
        if bases:
            _by_scoring(target, bases, pieces, copies)
        if not noise:
            break
        density = Density(target, [*map(OnNodes.of, pieces)], noise)
        newton = Newton(density, partial(density.curvature, pattern=Pattern(len(density.origin))))
        # Under much less noise, the prior lets the functions follow the data more closely.
        if _ascend(newton, density, (density.origin + 1).diag(), NOISE_STEPS) < len(index):
            break


def _ascend(newton: Newton, density: Density, precision: Tensor, steps: int) -> float:
    found = replace(newton, tolerance=TOLERANCE).maximise(Ascent(density.origin, precision), steps)
    assign(density.tensors, flatten(density.tensors).detach() + found.point)
    return found.gain


def _by_scoring(
    target: Target, bases: list[Basis], pieces: list[Nodes], copies: list[Nodes]
) -> None:
    """Fisher scoring, with the information simulated on `copies` of the rows."""
    tensors, rows = list[Tensor](b.weights for b in bases), sum(p.chunk.count for p in pieces)

    def simulated(nodes: Nodes) -> Nodes:
        x = {name: values[0] for name, values in nodes.values.items()}
        with torch.no_grad():
            return Nodes.known(nodes.chunk.resimulated(x, target.shared()[0]) or nodes.chunk, x)

    prior = information.prior_precision(target, tensors, torch.ones_like(flatten(tensors)))
    expected = information.outer_product(target, map(simulated, copies), tensors)
    observed = information.outer_product(target, pieces, tensors)
    # The error in w scatters y by more than a count or a known y_sd allows for.
    dispersion = max(1.0, float(observed.trace() / expected.trace().clamp(min=1e-300)))
    density = Density(target, [*map(OnNodes.of, pieces)], tensors, 1 / dispersion)
    _ascend(Newton(density), density, expected * (rows / dispersion) + prior, SCORING_STEPS)
