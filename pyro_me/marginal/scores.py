"""Each row's gradient of the marginal likelihood, and the Fisher information that they give.

Any tensor's scores can be had at one backward pass for each of its numbers. A module that treats
each row on its own needs one pass in all: its scores follow from the gradient at its output.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from pyro_me.core.tensors import flatten, gradient, gradients, learned, positions
from pyro_me.marginal.nodes import Nodes, log_total
from pyro_me.marginal.program import MISMATCHES
from pyro_me.marginal.target import Target
from pyro_me.networks.basis import Basis

FEW = 32  # parameters of a prior, for which a pass each is the quicker way
TOGETHER = 2**13  # rows times parameters in one pass, which on their nodes stay in the cache
Taps = dict[nn.Module, list[tuple[Tensor, Tensor]]]


def row_gradients(module: nn.Module, term: Callable[..., Tensor], *batched: Tensor) -> Tensor:
    """The gradient of `term(run, *one row of each of batched)` by the module's parameters.

    `run` stands for the module. The result is `(rows, parameters)`.
    """
    values = {name: value.detach() for name, value in learned(module).items()}
    if not values:
        return batched[0].new_zeros(len(batched[0]), 0)

    def of_row(values: dict[str, Tensor], *row: Tensor) -> Tensor:
        return term(lambda *args, **known: functional_call(module, values, args, known), *row)

    parts = vmap(grad(of_row), in_dims=(None, *[0] * len(batched)))(values, *batched)
    return torch.cat([part.reshape(len(part), -1) for part in parts.values()], 1)


@torch.no_grad()
def function_gradients(module: nn.Module, x: Tensor, factors: Tensor) -> Tensor:
    """Σₖ factors[k] · ∂ module(x[k]) / ∂ parameters, `(rows, parameters)`.

    x is `(k, rows, inputs)`, and `factors` is `(k, rows)` or `(k, rows, outputs)`.
    """
    if isinstance(module, Basis) and module.weights.requires_grad:
        return module.weighted_features(x, factors.reshape(x.shape[:2])) * module.output_scale

    def term(run: Any, at: Tensor, by: Tensor) -> Tensor:
        return (run(at).reshape(by.shape) * by).sum()

    return row_gradients(module, term, x.transpose(0, 1), factors.transpose(0, 1))


class _LogDensity(nn.Module):
    """A flow runs its networks in `log_prob`, which must so be part of the module's call."""

    def __init__(self, prior: nn.Module) -> None:
        super().__init__()
        self.prior = prior

    def forward(self, x: Tensor, *z: Tensor) -> Tensor:
        return self.prior(*z).log_prob(x)


@torch.no_grad()
def prior_gradients(prior: nn.Module, x: Tensor, z: Tensor | None, factors: Tensor) -> Tensor:
    """Σₖ factors[k] ∂ log prior(x[k] | z) / ∂ parameters, shaped as for `function_gradients`."""

    def term(run: Any, at: Tensor, by: Tensor, *given: Tensor) -> Tensor:
        return (run(at, *given) * by).sum()

    given = [] if z is None else [z]
    return row_gradients(_LogDensity(prior), term, x.transpose(0, 1), factors.T, *given)


@contextmanager
def tapped(modules: Sequence[nn.Module]) -> Iterator[Taps]:
    """Records each call's input, and a zero added to its output, whose gradient is the output's."""
    taps: Taps = {module: [] for module in modules}

    def note(module: nn.Module, args: tuple, output: Tensor) -> Tensor:
        zero = torch.zeros_like(output, requires_grad=True)
        taps[module].append((args[0].detach(), zero))
        return output + zero

    with ExitStack() as stack:
        for module in modules:
            stack.enter_context(module.register_forward_hook(note))
        yield taps


def by_columns(rows: Tensor, tensors: list[Tensor]) -> Tensor:
    """The gradient of each of `rows`. That of Σ u · rows is linear in u, with these as slopes."""
    slope = gradient((u := torch.ones_like(rows, requires_grad=True)) @ rows, tensors, True)
    return gradients(slope, [u], torch.ones_like(slope).diag(), TOGETHER // len(rows)).T


def _evaluate(
    target: Target, marginal: Nodes, modules: Sequence[nn.Module]
) -> tuple[Tensor, Tensor, dict[nn.Module, Tensor]]:
    """The log weights, the rows' log likelihood with its graph, and the scores of `modules`."""
    functions = [module for module in modules if module not in target.unknowns.nuisances]
    with tapped(functions) as taps:
        log_weights = marginal.log_weights(marginal.run(target.shared()[0]))
    chunk, size = marginal.chunk, marginal.chunk.size
    rows, members = chunk.by_unit(log_total(log_weights)), next(iter(chunk.nested.values()), None)
    calls = [(module, *call) for module, each in taps.items() for call in each]
    slopes = gradient(rows.sum(), [zero for *_, zero in calls]) if calls else flatten([])
    found: dict[nn.Module, Any] = dict.fromkeys(modules, 0)
    for (module, x, zero), slope in zip(
        calls, slopes.split([c[2].numel() for c in calls]) if calls else [], strict=True
    ):
        if isinstance(module, Basis) and not slope.any():  # as in a call outside the plate
            found[module] += rows.new_zeros(len(rows), len(flatten(learned(module).values())))
            continue
        # It was called on the nested rows, unless its input is shaped like the plate.
        nested = members and not x.shape[-2] == size != len(members.index)
        x = x.reshape(-1, len(members.index) if members and nested else size, x.shape[-1])
        each = function_gradients(module, x, slope.to(zero).reshape(*x.shape[:2], -1))
        found[module] += chunk.by_unit(members.sum(each, 0) if members and nested else each, 0)
    for name, x in marginal.values.items():
        seen = marginal.chunk.sites[name]["infer"].get("measurement")
        if seen and seen.prior in found:
            x = x.reshape(len(x), size, -1)
            each = prior_gradients(seen.prior, x, seen.z, log_weights.softmax(0))
            found[seen.prior] += chunk.by_unit(each, 0)
    return log_weights.detach(), rows, found


def _is_pointwise(target: Target, marginal: Nodes, module: nn.Module) -> bool:
    """Whether a random sum of the quick scores is the gradient of that sum of the rows."""
    with suppress(*MISMATCHES, TypeError, AttributeError):
        _, rows, found = _evaluate(target, marginal, [module])
        u = torch.arange(len(rows)).square().to(rows).sin()
        expected = gradient(u @ rows, list(learned(module).values()))
        size = (u.abs() @ found[module].abs()).norm()
        return bool(((u @ found[module]) - expected).norm() <= 1e-3 * size)
    return False


@torch.enable_grad()
def is_pointwise(target: Target, marginal: Nodes, module: nn.Module) -> bool:
    """Whether a module treats each row on its own, found once."""
    if module not in target.pointwise:
        target.pointwise[module] = _is_pointwise(target, marginal, module)
    return target.pointwise[module]


@torch.enable_grad()
def scores(target: Target, marginal: Nodes, tensors: list[Tensor]) -> tuple[Tensor, Tensor]:
    """Each unit's gradient by the tensors, `(units, size)`; and the particles' log weights."""
    unknowns, wanted = target.unknowns, set(tensors)
    large = [part for part in unknowns.nuisances if len(flatten(part.parameters())) > FEW]
    modules = [*unknowns.bases, *unknowns.networks, *large]
    modules = [module for module in modules if wanted.issuperset(learned(module).values())]
    quick = [module for module in modules if is_pointwise(target, marginal, module)]
    covered = [tensor for module in quick for tensor in learned(module).values()]
    rest = [tensor for tensor in tensors if tensor not in set(covered)]
    log_weights, rows, found = _evaluate(target, marginal, quick)
    blocks = list(found.values())
    if rest:
        try:
            blocks.append(by_columns(rows, rest).to(rows))
        except RuntimeError:  # an interpolated function has no second derivative
            with target.running(approximate=False):
                blocks.append(by_columns(_evaluate(target, marginal, [])[1], rest).to(rows))
    found_order, table = covered + rest, torch.cat(blocks, 1)
    if any(one is not other for one, other in zip(found_order, tensors, strict=True)):
        table = table[:, positions(tensors, found_order)]
    return table, log_weights
