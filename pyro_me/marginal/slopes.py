"""How the likelihood of y changes with a true value of many columns."""

from collections.abc import Iterator

import torch
from torch import Tensor

from pyro_me.guides import AutoEncoder
from pyro_me.guides.wide import WideGuide
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.target import Target

ROWS, PARTICLES = 2000, 16


def wide_guides(target: Target) -> dict[str, WideGuide]:
    """Those of the target's plate, by site."""
    guide = target.guide
    return guide.encoder(target.program.plate).wide if isinstance(guide, AutoEncoder) else {}


@torch.enable_grad()
def response_slopes(target: Target, name: str) -> Iterator[tuple[Nodes, Tensor]]:
    """Some rows, with the gradient of log p(y | w) by a shift of their x, `(rows, d)`."""
    for nodes in target.nodes(target.program.sample(ROWS), PARTICLES):
        shift = torch.zeros_like(nodes.values[name][0], requires_grad=True)
        moved = Nodes(nodes.chunk, nodes.values | {name: nodes.values[name] + shift}, nodes.log_q)
        terms = moved.run(target.shared()[0]).terms
        total = torch.stack([terms[each] for each in nodes.chunk.response] or [0 * nodes.log_q])
        with torch.no_grad():
            weights = nodes.log_weights(nodes.run(target.shared()[0])).softmax(0)
        if total.requires_grad:
            yield nodes, torch.autograd.grad((weights * total).sum(), shift)[0].nan_to_num(0, 0, 0)


def orient_encoder(target: Target) -> None:
    """Turn each untrained `WideGuide` to the directions of x that bear most on y."""
    for name, guide in wide_guides(target).items():
        if guide.is_fresh and (slopes := [each for _, each in response_slopes(target, name)]):
            guide.orient(torch.cat(slopes))
