"""Where the regression functions start: an ordinary regression of y on the calibrated x."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from pyro_me.core.tensors import assign, flatten, learned
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.outside import reached_outside
from pyro_me.marginal.scores import by_columns, outer_product, scores
from pyro_me.marginal.target import Target
from pyro_me.marginal.unknowns import NETWORK_RATE
from pyro_me.networks.base import Network
from pyro_me.networks.basis import Search
from pyro_me.training.adam import Adam
from pyro_me.training.objective import Objective, line_search, minimise
from pyro_me.training.start import Start
from pyro_me.training.weights import LinearWeights

MOST_ROWS, SIMULATED_ROWS = 4000, 12_000
DESCENT_STEPS, DESCENT_ROWS = 200, 256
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
    target, marginals = start.target, start.objective().marginals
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


def warm_start(
    target: Target, start: Start | None, guess: Tensor, fresh: list[nn.Module]
) -> Tensor:
    """Fit the `fresh` functions and the noise, and return the plain unknowns' new precision."""
    index = target.program.sample(MOST_ROWS)

    def calibrated(index: Tensor, size: int = 2 * SIMULATED_ROWS) -> list[Nodes]:
        chunks = target.chunks(target.program.pieces(index, size))
        return [Nodes.of(chunk, target.guide, 1, "lattice", blind=True) for chunk in chunks]

    def match_noise(iterations: int) -> None:
        nonlocal guess
        if start and (free := start.in_response).any():
            objective = Objective(target, marginals, target.plain)
            point = flatten(target.plain).detach()
            best = minimise(lambda: objective, point, guess, start.pattern, free, iterations)
            assign(target.plain, best.point)
            guess = best.precision.where(free.outer(free), guess * (~free).outer(~free))

    marginals = calibrated(index)
    if networks := [each for each in target.unknowns.networks if each in fresh]:
        _by_descent(target, networks, calibrated(index[torch.randperm(len(index))], DESCENT_ROWS))
        match_noise(10)
    if bases := [each for each in target.unknowns.bases if each in fresh]:
        weights = LinearWeights(bases)
        copies = calibrated(index.repeat(min(max(SIMULATED_ROWS // len(index), 3), 16)))
        for number in range(7 if any(basis.has_kernel for basis in bases) else 3):
            search: Search | None = {2: "afresh", 4: "near"}.get(number)  # type: ignore[assignment]
            root = _score(target, weights, marginals, copies, search)
            # At a draw of the weights, so that the noise does not shrink as they follow it.
            weights.assign(weights.mean + root @ torch.randn_like(weights.mean))
            match_noise(2)
            weights.assign(weights.mean)
    return guess


def _score(
    target: Target,
    weights: LinearWeights,
    marginals: list[Nodes],
    copies: list[Nodes],
    search: Search | None,
) -> Tensor:
    """One step of Fisher scoring, with the information simulated on `copies` of the rows."""
    real = torch.cat([scores(target, each, weights.tensors)[0] for each in marginals]).double()
    simulated = []
    for each in copies:
        x = {name: values[0] for name, values in each.values.items()}
        with torch.no_grad():
            chunk = each.chunk.resimulated(x, target.shared()[0]) or each.chunk
        simulated.append(scores(target, Nodes.known(chunk, x), weights.tensors)[0])
    expected = outer_product(simulated) * len(real)
    # The error in w scatters y by more than a count or a known y_sd allows for.
    dispersion = float((real.square().sum() / expected.trace().clamp(min=1e-300)).clamp(min=1))
    weights.information = weights.information_from_model(expected) / dispersion
    gradient = weights.from_model(real.sum(0)) / dispersion
    if search:
        weights.adapt(weights.information, weights.mean, gradient, search, floor=True)

    @torch.no_grad()
    def loss(values: Tensor) -> float:
        weights.assign(values)
        total = sum(
            each.log_likelihood(each.run(target.shared()[0])).double().sum() for each in marginals
        )
        return float(-total / dispersion - weights.prior_gradient(values) @ values / 2)

    root = weights.covariance_root()
    step = root @ ((gradient + weights.prior_gradient(weights.mean)) @ root)
    weights.mean = line_search(loss, weights.mean, loss(weights.mean), step)[0]
    return root


def _by_descent(target: Target, networks: list[nn.Module], batches: list[Nodes]) -> None:
    tensors = [tensor for network in networks for tensor in learned(network).values()]
    adam, rows = Adam([(tensors, NETWORK_RATE)], DESCENT_STEPS), sum(b.chunk.count for b in batches)
    modes = {module: module.training for network in networks for module in network.modules()}
    try:
        for module in modes:  # dropout and batch statistics act only here
            module.training = True
        for step in range(DESCENT_STEPS):
            batch = batches[step % len(batches)]
            fit = batch.log_likelihood(batch.run(target.shared()[0])).mean()
            (target.unknowns.penalty() / rows - fit).backward(inputs=tensors)
            adam.step(step)
            adam.zero_grad()
    finally:
        for module, mode in modes.items():
            module.training = mode
