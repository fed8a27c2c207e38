"""Whether subjects differ in y by more than their true values explain."""

import math

import torch
from torch import Tensor

from pyro_me.checks.finding import Check
from pyro_me.core.isolation import isolated
from pyro_me.core.tensors import flatten, holding
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.scores import scores
from pyro_me.regression.state import State

ROWS, PARTICLES = 2000, 32
SUBJECTS_EACH = 10  # simulated, for each unknown
MOST_UNKNOWNS = 200  # beyond which the curve's are left out, and the test errs towards silence
STEP = 0.05  # of the intercept, in standard units


def _scores(state: State, marginal: Nodes, tensors: list[Tensor]) -> Tensor:
    """Each subject's score for the variance of an intercept, and then for the tensors."""
    offset, levels = state.model.offset, []
    for shift in (-STEP, 0.0, STEP):
        with torch.no_grad(), holding([offset], [offset + shift]):
            levels.append(marginal.log_likelihood().double())
    low, middle, high = levels
    own = low + high - 2 * middle + (high - low).square() / 4
    others = [scores(state.solution.target, marginal, tensors)[0]] if tensors else []
    return torch.column_stack([own, *others])


@torch.no_grad()
def score_of_intercepts(state: State) -> float:
    """The score test of a random intercept for each subject (Cox, 1983), as a normal score.

    The scores' covariance is simulated from the fit, and what the other unknowns could absorb is
    regressed out.
    """
    target, program, simulated = state.solution.target, state.solution.target.program, []
    tensors = target.tensors
    if len(flatten(tensors)) > MOST_UNKNOWNS:
        tensors = [t for t in tensors if t not in set(state.model.network.parameters())]
    with isolated(state.seed), target.running():
        index = program.sample(ROWS)
        real = torch.cat([_scores(state, m, tensors) for m in target.nodes(index, PARTICLES)])
        repeats = -(-max(program.worth(ROWS), SUBJECTS_EACH * real.shape[1]) // len(index))
        for given_w in target.nodes(index.repeat(repeats), PARTICLES, blind=True):
            chunk = given_w.chunk.resimulated(given_w.draw(given_w.log_weights(blind=True)))
            fresh = Nodes.of(chunk or given_w.chunk, target.guide, PARTICLES)
            simulated.append(_scores(state, fresh, tensors))
    own, others = torch.cat(simulated).tensor_split([1], 1)
    slopes = torch.linalg.pinv(others, 1e-4) @ own
    total = (real[:, :1] - real[:, 1:] @ slopes).sum()
    return float(total / (own - others @ slopes).square().mean().sqrt() / len(real) ** 0.5)


def unexplained_subjects(state: State) -> list[Check]:
    """If the subjects have no random intercepts: whether they need them."""
    table = state.training_data()[0]
    repeated = table.subjects and not table.groups and table.count < len(table.y)
    if not (repeated and state.history.converged) or table.weights is not None:
        return []
    text = (
        "The subjects differ in y by more than their true values explain. The fit puts that down "
        "to x, so its effect may be too steep and the intervals too narrow. Pass the same labels "
        "as groups= too, for a random intercept."
    )
    z = max(score_of_intercepts(state), 0.0)
    p, size = math.erfc(z / 2**0.5), z / min(len(table.y), ROWS) ** 0.5
    # Its fault is also in the residuals' moments, and is the more likely cause of theirs.
    return [Check("subjects", "variance of intercepts", size, 0.0, p, z, text, specific=True)]
