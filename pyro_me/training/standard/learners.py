"""What one training step does."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_me.model.regression import RegressionModel
from pyro_me.model.rows import Rows
from pyro_me.networks.basis import Search
from pyro_me.training.adam import Adam
from pyro_me.training.batches import Batches
from pyro_me.training.standard.newton import LinearWeights, limited
from pyro_me.training.standard.particles import Sampler, Weighted, slopes

FIRST_RATE, LAST_RATE = 0.3, 0.1  # fractions of a Newton step
LONGEST_STEP = 0.5
# The weights are drawn about their mean with this fraction of their posterior sd. The curve then
# cannot exploit its own errors; at 1, the normal approximation's far draws would blur it.
WOBBLE = 0.85
AVERAGED = 0.25  # the last part of the run, whose estimates are averaged
ROUND = 25
INFORMATION_ROWS = 1000
MEMORY = 0.4
LEAST_SCATTER = 0.25
DAMPING = 0.06
FIRST_CAUTION, LAST_CAUTION = 0.4, 0.02
TEMPERING = 0.25
WIDE = 100


@dataclass(frozen=True)
class Survey:
    """What a sample of the rows' scores says about the weights.

    Attributes:
        information: The Fisher information that all the rows hold on them.
        scatter: The real scores' mean square over that of scores simulated from the fit.
        visible: The share of the information on the curve's level that survives the error.
    """

    information: Tensor
    scatter: float
    visible: float


def _mean_square(pieces: list[Tensor]) -> Tensor:
    return torch.cat(pieces).square().mean()


class GradientLearner:
    """Adam on minibatches.

    Args:
        loss: From a batch and the step's index to its estimate of the loss per row.
        rows: All the rows.
        batch_size: How many of them a step takes.
        adam: Holds the parameters.
        buffers: Other tensors that training changes, such as a batch norm's statistics.
    """

    def __init__(
        self,
        loss: Callable[[Rows, int], Tensor],
        rows: Rows,
        batch_size: int,
        adam: Adam,
        buffers: dict[str, Tensor] | None = None,
    ) -> None:
        self.loss, self.rows, self.adam = loss, rows, adam
        self.buffers = {f"buffer.{name}": value for name, value in (buffers or {}).items()}
        self.batches = Batches(len(rows), batch_size)

    def step(self, index: int) -> float:
        self.adam.zero_grad()
        loss = self.loss(self.rows[self.batches.take(index)], index)
        if not math.isfinite(value := loss.item()):
            return math.nan
        loss.backward()
        return value if self.adam.step(index) else math.nan

    def state_dict(self) -> dict[str, Tensor]:
        return self.adam.state_dict() | self.batches.state_dict() | self.buffers

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.adam.load_state_dict(state)
        self.batches.load_state_dict(state)
        for name, value in self.buffers.items():
            value.copy_(state[name])

    def calm(self) -> None:
        self.adam.calm()


class NewtonLearner:
    """Natural-gradient steps for the last layer and z's coefficients, and Adam for the rest.

    Both use the same gradient of the bound. The run is cut into rounds: each begins with a fresh
    estimate of the Fisher information, and some in the first three quarters refit the kernel.

    Args:
        rest: The learner of the other parameters. It has `model`'s loss and its network's buffers.
        model: A model whose network is a `Basis`.
        sampler: Its importance sampler.
    """

    def __init__(self, rest: GradientLearner, model: RegressionModel, sampler: Sampler) -> None:
        self.rest, self.model, self.sampler = rest, model, sampler
        self.weights = LinearWeights(model)
        self.rows, self.steps = rest.rows, rest.adam.steps
        self.averaging = self.steps - max(1, round(AVERAGED * self.steps))
        # Sums of the means and the gradients over this round, and of the means over the last part.
        self.sums = self.weights.mean.new_zeros(3, len(self.weights.mean))
        self.counts = self.weights.mean.new_zeros(3)
        self.starts = self._round_starts()
        self._pace = 1.0
        self._roots: tuple[Tensor, Tensor] | None = None

    def _round_starts(self) -> dict[int, Search | None]:
        """The first step of each round, and how it refits the kernel, if it does."""
        starts: dict[int, Search | None] = {}
        index, longest = 0, max(ROUND, self.steps // 16)
        wide = self.weights.width >= WIDE  # slow to refit, so that is done every other round
        while index < self.steps:
            due = not (wide and len(starts) % 2) and ROUND // 2 < index <= self.averaging
            starts[index] = "near" if due else None
            index += min(longest, 8 + index // 2)  # the information changes fastest at first
        refits = [index for index, search in starts.items() if search]
        if wide and refits:
            # So few refits may end at a lesser mode, such as a trend that the bends explain too.
            starts[refits[-1]] = "mean"
        return starts

    def _scores(self, rows: Rows) -> tuple[Tensor, Weighted]:
        """The gradient of each row's log marginal likelihood, and the particles behind it."""
        drawn = self.sampler(**rows.arguments())
        factors = drawn.weights * slopes(self.model, rows, drawn.x)
        return self.model.linear_gradients(drawn.x, rows.z, factors), drawn

    def _survey(self, caution: float) -> Survey:
        """Outer products of scores: half from the real y, which tames outliers, half simulated.

        Real residuals alone would understate it wherever the curve has followed the noise.

        Args:
            caution: How much to add, relative to the rest, of what the rows would tell if x were
                known. The error hides fine wiggles, so without it noise alone could grow them.
        """
        size = max(250, self.rest.batches.size)
        observed, expected, complete = [], [], []
        for chunk in self.rows.sample(max(INFORMATION_ROWS, 2 * size)).chunks(size):
            real, drawn = self._scores(chunk)
            # Few rows are each simulated several times.
            x = drawn.draw(-(-INFORMATION_ROWS // (2 * len(self.rows))))
            copies = chunk[torch.arange(len(chunk)).repeat(len(x))]
            x = x.flatten(0, 1)
            simulated = self.model.respond(x, copies)
            observed.append(real)
            expected.append(self._scores(simulated)[0])
            factors = slopes(self.model, simulated, x[None])
            complete.append(self.model.linear_gradients(x[None], simulated.z, factors))
        seen, foreseen, plain = map(self._outer_product, (observed, expected, complete))
        hidden, layer = (seen + foreseen) / 2, (slice(self.weights.width),) * 2
        ratio = hidden[layer].trace() / plain[layer].trace()
        return Survey(
            information=(hidden + caution * ratio * plain) * len(self.rows),
            scatter=float(_mean_square(observed) / _mean_square(expected)),
            visible=min(1.0, float(foreseen[layer].sum() / plain[layer].sum())),
        )

    def _outer_product(self, pieces: list[Tensor]) -> Tensor:
        """The mean outer product of rows' scores, as information on `LinearWeights.mean`."""
        scores = torch.cat(pieces).double()
        return self.weights.from_model(self.weights.from_model(scores.T @ scores).T) / len(scores)

    def _begin_round(self, index: int) -> None:
        weights = self.weights
        elapsed = min(1.0, index / max(1, self.averaging))
        caution = FIRST_CAUTION * (LAST_CAUTION / FIRST_CAUTION) ** elapsed
        survey = self._survey(caution)
        fresh = survey.information
        if not fresh.isfinite().all():
            raise FloatingPointError
        memory = MEMORY if weights.information.any() else 0.0
        # While the noise shrinks the information grows, and the old estimate is in error by that.
        growth = (fresh.trace() / weights.information.trace().clamp(min=1e-30)).clamp(1, 1e6)
        weights.information = memory * growth * weights.information + (1 - memory) * fresh
        if (search := self.starts.get(index)) and self.counts[0] > 0:
            self._refit_kernel(survey, search, supple=elapsed < 0.45)
        self.sums[:2], self.counts[:2], self._roots = 0, 0, None

    def _refit_kernel(self, survey: Survey, search: Search, supple: bool) -> None:
        """Choose the kernel by a normal approximation to the likelihood over the last round."""
        weights, n = self.weights, len(self.rows)
        centre, gradient = self.sums[:2] / self.counts[0]
        # A round that saw only some of the rows knows only as much as they do.
        seen = min(1.0, float(self.counts[0]) * self.rest.batches.size / n)
        unseen = self._row_information() * max(0, n / (2 * INFORMATION_ROWS) - 1) / 4
        information = weights.information + unseen * torch.eye(len(centre)).to(centre)
        understated = 1.0
        if "y_sd" in self.rows.known:
            # Stated errors that exceed the scatter would pass real bends off as noise, so the
            # kernel is chosen as if they were the size of the scatter.
            scatter = min(1.0, max(LEAST_SCATTER, survey.scatter))
            understated, seen = 2 / (1 + scatter), seen / scatter
        # The more the error hides, the more other curves would do as well, which the curvature at
        # this one cannot show. Taken at its word, it would choose too smooth a kernel.
        trust = understated * survey.visible**TEMPERING
        information, gradient = trust * seen * information, seen * gradient
        weights.adapt(information, centre, gradient, search=search, supple=supple)

    def _row_information(self) -> float:
        width = self.weights.width
        return float(self.weights.information.diagonal()[:width].sum()) / len(self.rows)

    def _prepared(self) -> tuple[Tensor, Tensor]:
        """Roots of the posterior covariance, and of the damped one that scales a step."""
        if self._roots is None:
            # A lone row stands for n / batch rows, and must not throw its corner of f that far.
            repeats = len(self.rows) / self.rest.batches.size
            damping = self._row_information() * DAMPING * repeats
            spread = self.weights.covariance_root()
            self._roots = spread, self.weights.covariance_root(damping)
        return self._roots

    def step(self, index: int) -> float:
        weights = self.weights
        try:
            if index in self.starts or not weights.information.any():
                self._begin_round(index)
            spread, metric = self._prepared()
        except (FloatingPointError, torch.linalg.LinAlgError):
            return math.nan
        wobble = spread @ torch.randn_like(weights.mean) * (WOBBLE * self._pace)
        weights.assign(weights.mean + wobble)
        parameters = weights.network.weights, weights.coefficients
        for parameter in parameters:
            parameter.grad = None
        loss = self.rest.step(index)
        if math.isfinite(loss):
            slope = torch.cat([p.grad for p in parameters if p.grad is not None])
            gradient = weights.from_model(slope) * -len(self.rows)
            # The likelihood's share, less the part of the wobble's noise that can be foreseen.
            gradient += weights.information @ wobble - weights.prior_gradient(weights.mean + wobble)
            self._move(index, gradient, metric)
        weights.assign(weights.mean)
        return loss

    def _move(self, index: int, gradient: Tensor, metric: Tensor) -> None:
        weights = self.weights
        self.sums[0] += weights.mean
        self.sums[1] += gradient
        self.counts[:2] += 1
        rate = self._pace * (FIRST_RATE + (LAST_RATE - FIRST_RATE) * index / self.steps)
        newton = metric @ ((gradient + weights.prior_gradient(weights.mean)) @ metric)
        weights.mean = weights.mean + limited(rate * newton, LONGEST_STEP)
        if index >= self.averaging:
            self.sums[2] += weights.mean
            self.counts[2] += 1
        if index == self.steps - 1:
            weights.mean = self.sums[2] / self.counts[2]

    def _own_state(self) -> dict[str, Tensor]:
        posterior = {"mean": self.weights.mean, "information": self.weights.information}
        return posterior | {"sums": self.sums, "counts": self.counts}

    def state_dict(self) -> dict[str, Tensor]:
        return self.rest.state_dict() | self._own_state()

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self.rest.load_state_dict(state)
        for name, tensor in self._own_state().items():
            tensor.copy_(state[name])
        self.weights.follow_kernel()
        self.weights.assign(self.weights.mean)
        self._roots = None

    def calm(self) -> None:
        self.rest.calm()
        self._pace *= 0.5
