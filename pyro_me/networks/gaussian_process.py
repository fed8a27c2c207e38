"""The default regression function: a Gaussian process whose smoothness comes from the data."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from pyro_me.core.lattice import lattice
from pyro_me.core.part import units_of
from pyro_me.networks.base import Effort
from pyro_me.networks.basis import Basis
from pyro_me.networks.evidence import Evidence
from pyro_me.networks.inducing import mixture_samples, octaves, spread_out
from pyro_me.networks.kernel import Kernel
from pyro_me.networks.lookup import SIDE, Lookup

WIDTH = {1: 64, 2: 256}
WIDTH_BEYOND = 192
EFFORT = {1: Effort(220, 32, 500, tabulated=True), 2: Effort(240, 32, 400, tabulated=True)}
EFFORT_BEYOND = Effort(400, 16, 330)
JITTER = 1e-6
CANDIDATES = 8000
AMPLITUDE_FLOOR = -1.0  # the least log amplitude, early in the search
BLIND = 0.7  # the error, in length scales, from which it hides wiggles
# The log length scales that the search starts from. From the first a fast wiggle looks like noise.
SMOOTH, ROUGH = -0.5, -1.7
CENTRAL = 1.2  # in robust units, of which 1 takes in four fifths of the rows
_CHUNK = 512


def _hiding(error_sd: Tensor) -> float:
    """From 0 to 1, how far an error of this many length scales hides wiggles.

    It sets in abruptly, as the transform of a normal error falls.
    """
    return float(1 / (1 + (BLIND / error_sd) ** 12))


class GaussianProcess(Basis):
    """A sparse Gaussian process, from `(..., inputs)` to `(..., 1)`: the curve of `me.fit`.

    f(x) = k(x, Z) L⁻ᵀ · weights with L Lᵀ = k(Z, Z), so standard normal weights give f the prior
    covariance k. `me.train` places the inducing points Z, finds the units of x and of f, and
    chooses k's length scales and amplitudes by the evidence.

    Args:
        inputs: The number of columns of x.
        width: The number of inducing points. By default 64 for one input, 256 for two, and 192
            beyond.

    Example:
        >>> GaussianProcess(2)(torch.ones(5, 2)).shape
        torch.Size([5, 1])
    """

    has_kernel = True

    centre: Tensor
    spread: Tensor
    knee: Tensor
    error_sd: Tensor
    box: Tensor
    inducing: Tensor
    hyperparameters: Tensor

    def __init__(self, inputs: int = 1, width: int | None = None) -> None:
        super().__init__(inputs, WIDTH.get(inputs, WIDTH_BEYOND) if width is None else width)
        self.register_buffer("centre", torch.zeros(inputs))
        self.register_buffer("spread", torch.ones(inputs))
        self.register_buffer("knee", torch.ones(inputs))
        self.register_buffer("error_sd", torch.zeros(inputs))
        self.register_buffer("box", torch.tensor([[-3.0], [3.0]]).repeat(1, inputs))
        self.register_buffer("inducing", (4 * lattice(len(self.weights), inputs) - 2).to(self.box))
        self.register_buffer("hyperparameters", self._guess(-1.0, 0.0).to(self.box))
        self.effort = EFFORT.get(inputs, EFFORT_BEYOND)
        self._approximate = False
        self._memo: dict[str, Any] = {}

    @torch.no_grad()
    def prepare(self, x: Tensor, margin: Tensor, error_sd: Tensor | float = 0.0) -> None:
        """Only rounded and pooled figures are kept, so that no row can be read from a file."""
        self.to(x)
        sample = x[torch.randperm(len(x))[:20_000]]
        low, middle, high = sample.quantile(x.new_tensor([0.1, 0.5, 0.9]), dim=0)
        sd, robust = units_of(x)[1], (high - low) / 2
        self.spread.copy_(octaves(torch.where(robust > 0, sd.minimum(robust), sd)))
        self.centre.copy_((4 * middle / self.spread).round() * self.spread / 4)
        # Nearly a line for light tails, and a logarithm for heavy ones.
        furthest = ((x - self.centre) / self.spread).abs().amax(0).clamp(min=1)
        self.knee.copy_(octaves((100 / furthest).clamp(min=1.5)))
        self.error_sd.copy_(octaves(error_sd / self.spread))
        self.box.copy_(self._around(x - margin, x + margin))
        first, last = self._around(x, x)
        if self.inputs == 1:
            candidates = torch.linspace(first.item(), last.item(), len(self.weights)).to(x)[:, None]
        else:
            # With many inputs the furthest points are all on the rim, so there are fewer to pick.
            count = CANDIDATES if self.inputs == 2 else 3 * len(self.weights)
            candidates = mixture_samples(self._layer(sample)[1], count).clamp(first, last)
        self.inducing.copy_(spread_out(candidates, len(self.weights)))
        self.hyperparameters.copy_(self._guess(-1.0, 0.0))
        self.weights.zero_()
        self._memo = {}

    def _guess(self, length: float, amplitude: float) -> Tensor:
        logs = {"length": length, "amplitude": amplitude, "trend": -1.0, "roughness": -1.5}
        return Kernel.guess(self.inputs, **logs).to(self.box.device)

    def _around(self, lows: Tensor, highs: Tensor) -> Tensor:
        """The corners `(2, inputs)` of a box after the first layer, rounded outwards."""
        low, high = 4 * self._layer(torch.stack([lows.amin(0), highs.amax(0)]))[1]
        return torch.stack([low.floor(), high.floor() + 1]) / 4

    def _layer(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x in robust units, and the same with its tails pulled in for Z to cover."""
        x, knee = (x - self.centre) / self.spread, self.knee
        return x, knee * torch.asinh(x / knee)

    def _undone(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """The output of `_layer`, from its second half."""
        return self.knee * torch.sinh(t / self.knee), t

    def _gram(self, hyperparameters: Tensor) -> Tensor:
        inducing = self._undone(self.inducing.double())
        gram = Kernel(hyperparameters, self.inputs)(inducing, inducing)
        return gram + torch.diag(JITTER * gram.diagonal())

    def _derived(self) -> dict[str, Any]:
        """What follows from the hyperparameters, kept until they change."""
        key = self.hyperparameters.tolist(), self.box.tolist(), self.box.dtype, self.box.device
        if self._memo.get("key") != key:
            root = torch.linalg.cholesky(self._gram(self.hyperparameters.double()))
            inverse = torch.linalg.solve_triangular(
                root, torch.eye(len(root)).to(root), upper=False
            )
            self._memo = {"key": key, "root": root, "inverse": inverse}
        return self._memo

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_memo": {}}

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._memo = {}
        super()._load_from_state_dict(*args, **kwargs)

    def root(self) -> Tensor:
        return self._derived()["root"]

    def _kernel(self) -> tuple[Kernel, tuple[Tensor, Tensor]]:
        """The kernel and Z. Its columns are so nearly collinear that it needs float64."""
        return Kernel(self.hyperparameters.double(), self.inputs), self._undone(
            self.inducing.double()
        )

    def _features(self, layer: tuple[Tensor, Tensor]) -> Tensor:
        kernel, inducing = self._kernel()
        return kernel(layer, inducing) @ self._derived()["inverse"].T

    def features(self, x: Tensor) -> Tensor:
        return self._features(self._layer(x.double())).to(x.dtype)

    def _table(self) -> Lookup | None:
        if not self._approximate or self.inputs not in SIDE:
            return None
        memo = self._derived()

        def features(grid: Tensor) -> Tensor:
            pieces = grid.double().split(_CHUNK)
            return torch.cat([self._features(self._undone(t)).to(grid.dtype) for t in pieces])

        if "table" not in memo:
            memo["table"] = Lookup(features, *self.box)
        return memo["table"]

    def _values(self, points: Tensor) -> Tensor:
        if not (torch.is_grad_enabled() or self.weights.any()):
            return points.new_zeros(len(points))
        if table := self._table():
            return table.values(self._layer(points)[1], self.weights)
        kernel, inducing = self._kernel()
        vector = self.weights.double() @ self._derived()["inverse"]
        pieces = points.double().split(4 * _CHUNK)
        values = [kernel.times(self._layer(piece), inducing, vector) for piece in pieces]
        return torch.cat(values).to(points.dtype)

    def weighted_features(self, x: Tensor, factors: Tensor) -> Tensor:
        if table := self._table():
            return table.weighted_features(self._layer(x)[1], factors)
        kernel, inducing = self._kernel()
        total = x.new_zeros(x.shape[1], len(self.weights), dtype=torch.float64)
        for at, factor in zip(x.double(), factors.double(), strict=True):
            total.addcmul_(factor[:, None], kernel(self._layer(at), inducing))
        return (total @ self._derived()["inverse"].T).to(x.dtype)

    def covers(self, x: Tensor) -> bool:
        t = self._layer(x)[1]
        return bool(((t >= self.box[0]) & (t <= self.box[1])).all())

    def missed_variance(self, x: Tensor) -> Tensor:
        variance = self._kernel()[0].variance(self._layer(x.double()))
        missed = (variance - self.features(x.double()).square().sum(1)).clamp(min=0)
        return (missed * self.output_scale**2).to(x.dtype)

    @torch.no_grad()
    def adapt(self, information: Tensor, natural: Tensor, early: bool) -> float:
        evidence = Evidence(self._gram, self.inputs, information, natural, self.hidden())
        found, gain = evidence.climb(self.hyperparameters.double())
        # The error can blur a curve into a line, and a term that has vanished gets no gradient.
        if not (early and Kernel(found, self.inputs).log["amplitude"] < AMPLITUDE_FLOOR):
            self.hyperparameters.copy_(found)
        return gain

    def hyperparameter_penalty(self) -> Tensor:
        return self._kernel()[0].penalty(self.hidden())

    @torch.no_grad()
    def restart(self, rough: bool) -> None:
        self.hyperparameters.copy_(self._guess(ROUGH if rough else SMOOTH, 0.0))
        self.weights.zero_()

    def central(self) -> Tensor:
        return self.inducing.abs().amax(1) <= CENTRAL

    def scatter(self) -> Tensor:
        return self.root().T @ self.root() / len(self.weights)  # the features at Z are the root

    def hyperprior(self, hyperparameters: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.hidden()

        def of(each: Tensor) -> tuple[Tensor, Tensor]:
            return self._gram(each), Kernel(each, self.inputs).penalty(hidden)

        return torch.func.vmap(of)(hyperparameters)

    def hyperparameter_moments(self) -> Tensor:
        return Kernel.normal_prior(self.inputs, True).to(self.box.device)

    def named(self, hyperparameters: Tensor) -> dict[str, Tensor]:
        logs = torch.func.vmap(lambda each: Kernel(each, self.inputs).log)(hyperparameters)
        chief = (name for name in ("amplitude", "trend", "length", "roughness") if name in logs)
        return {f"log_{name}": logs[name].squeeze(1) for name in chief}

    def hidden(self) -> float:
        """From 0 to 1, how far the error hides the turns that the kernel expects."""
        return _hiding(self.error_sd.min() / self._kernel()[0].length.min())

    @contextmanager
    def approximated(self, on: bool = True) -> Iterator[None]:
        before, self._approximate = self._approximate, on
        try:
            yield
        finally:
            self._approximate = before

    def options(self) -> dict[str, Any]:
        return {"inputs": self.inputs, "width": len(self.weights)}
