"""The true regression functions. Each maps `(m,)` or `(m, d)` to `(m,)`, and can be pickled."""

from itertools import pairwise

import numpy as np


def damped_sine(x: np.ndarray) -> np.ndarray:
    """`sin((3x - 1.5)π) / (1 + 4 (6x - 3)² (sign(2x - 1) + 1))`."""
    damping = 1 + 4 * (6 * x - 3) ** 2 * (np.sign(2 * x - 1) + 1)
    return np.sin((3 * x - 1.5) * np.pi) / damping


def sine(x: np.ndarray) -> np.ndarray:
    """`sin(πx)`."""
    return np.sin(np.pi * x)


def squared_interaction(x: np.ndarray) -> np.ndarray:
    """`(x₁x₂ + x₃)²`."""
    return (x[:, 0] * x[:, 1] + x[:, 2]) ** 2


class GaussianProcess:
    """One path, in one or two dimensions, of the process with covariance `exp(-β|x - x'|²)`.

    The path is a Fourier series whose independent normal coefficients have the kernel's spectrum,
    `exp(-ω² / 4β)`, for variances. By Poisson summation its covariance is the kernel plus copies
    a period apart, so for β ≥ 4 it is exact to rounding between points up to 5 apart.
    """

    PERIOD = 8.0

    def __init__(self, rng: np.random.Generator, beta: float, d: int) -> None:
        # Past 12.5 √β the spectrum is below 1e-16 of its peak.
        self.frequencies = np.arange(0, 12.5 * np.sqrt(beta), 2 * np.pi / self.PERIOD)
        spectrum = np.exp(-(self.frequencies**2) / (4 * beta))
        spectrum[0] /= 2  # every other frequency also stands for its negative
        self.amplitudes = np.sqrt(spectrum / spectrum.sum())
        self.coefficients = rng.standard_normal((2 * len(spectrum),) * d)

    def features(self, x: np.ndarray) -> np.ndarray:
        """`(m,)` to `(m, terms)`, such that the inner product of two rows is the kernel."""
        phase = np.outer(x, self.frequencies)
        return np.hstack([self.amplitudes * np.cos(phase), self.amplitudes * np.sin(phase)])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        chunks = np.array_split(x, 1 + len(x) // 10_000)
        return np.concatenate([self._evaluate(chunk) for chunk in chunks])

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        if x.ndim == 1:
            return self.features(x) @ self.coefficients
        return (self.features(x[:, 0]) @ self.coefficients * self.features(x[:, 1])).sum(1)


class JoinedProcesses:
    """A path with β = 16 up to 0.5, continued without a jump by one with β = 64."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.left, self.right = GaussianProcess(rng, 16, 1), GaussianProcess(rng, 64, 1)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        joint = np.array([0.5])
        return np.where(
            x <= 0.5, self.left(x), self.right(x) - self.right(joint) + self.left(joint)
        )


class MaxOfProcesses:
    """The larger of two independent surfaces, with β = 16 and β = 4."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rough, self.smooth = GaussianProcess(rng, 16, 2), GaussianProcess(rng, 4, 2)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(self.rough(x), self.smooth(x))


class RandomNetwork:
    """Five hidden ReLU layers of 32; parameters have sd 1 in the first, then `weight_sd`."""

    def __init__(self, rng: np.random.Generator, weight_sd: float) -> None:
        self.layers = []
        for depth, (inputs, outputs) in enumerate(pairwise([2, 32, 32, 32, 32, 32, 1])):
            sd = weight_sd if depth else 1.0
            self.layers.append((rng.normal(0, sd, (inputs, outputs)), rng.normal(0, sd, outputs)))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        for weight, bias in self.layers[:-1]:
            x = np.maximum(x @ weight + bias, 0)
        weight, bias = self.layers[-1]
        return (x @ weight + bias)[:, 0]
