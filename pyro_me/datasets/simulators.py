"""The simulation studies of Hu, Ke and Liu, under the names that paper gives them."""

from collections.abc import Callable

import numpy as np

from pyro_me.data import choose
from pyro_me.datasets import curves
from pyro_me.datasets.simulation import Curve, Simulation, simulate, spread, stream


def example1(
    n: int = 1000,
    *,
    error_sd: float = 0.1,
    noise_sd: float = 0.3,
    distribution: str = "uniform",
    seed: int = 0,
) -> Simulation:
    """A sine wave on [0, 1] that dies out past the middle, scored on 1,000 points.

    `f(x) = sin((3x - 1.5)π) / (1 + 4 (6x - 3)² (sign(2x - 1) + 1))`. The published cells have
    `(error_sd, noise_sd)` of (0.1, 0.3) and (0.2, 0.1).

    Args:
        n: The number of rows.
        error_sd: The standard deviation of the normal error in `w`.
        noise_sd: The standard deviation of the normal noise in `y`.
        distribution: The law of x: `"uniform"`, or `"beta"` for Beta(2, 2).
        seed: The same seed gives the same data.

    Example:
        >>> data = example1(500, error_sd=0.2, noise_sd=0.1, distribution="beta")
        >>> data.w.shape, data.error
        ((500,), 0.2)
    """
    laws = {"uniform": _uniform(0, 1), "beta": lambda rng, n: rng.beta(2, 2, n)}
    choose("distribution", distribution, laws)
    grid = np.linspace(0, 1, 1000)
    return simulate(curves.damped_sine, laws[distribution], grid, n, error_sd, noise_sd, seed)


def example2(
    n: int = 1000, *, error_sd: float = 0.1, noise_sd: float = 0.2, seed: int = 0
) -> Simulation:
    """A random curve on [0, 1], twice as wiggly past 0.5; x uniform, scored on 1,000 points.

    The halves are Gaussian-process paths with covariance `exp(-β(x - x')²)`, β = 16 and 64. The
    paper joins them at the sample's median. Here they meet at 0.5, so that the curve depends on
    the seed alone. The arguments are those of `example1`.

    Example:
        >>> example2(100, seed=3).ise(example2(500, error_sd=0.2, seed=3).truth)
        0.0
    """
    function = curves.JoinedProcesses(stream(seed, "curve"))
    return simulate(function, _uniform(0, 1), np.linspace(0, 1, 1000), n, error_sd, noise_sd, seed)


def example3_1(
    n: int = 1000,
    *,
    error_sd: float = 0.1,
    noise_sd: float = 0.2,
    weight_sd: float = 0.2,
    seed: int = 0,
) -> Simulation:
    """A random ReLU network on [-1, 1]²; x uniform, scored on a 72 by 72 grid.

    It has five hidden layers of 32. Weights and biases are N(0, 1) in the first layer and
    N(0, `weight_sd`²) after it. The other arguments are those of `example1`.

    The paper states 0.2, but those surfaces are much flatter than its table implies: kriging's
    error on them is a quarter to an eighth of the published one. To compare with that table, use
    `weight_sd=0.25`, which makes them about three times as steep.

    Example:
        >>> example3_1(100).w.shape
        (100, 2)
    """
    function = curves.RandomNetwork(stream(seed, "curve"), spread("weight_sd", weight_sd))
    return simulate(function, _uniform(-1, 1, 2), _cube(72, 2), n, error_sd, noise_sd, seed)


def example3_2(
    n: int = 1000,
    *,
    error_sd: float = 0.1,
    noise_sd: float = 0.2,
    variant: str = "gp",
    seed: int = 0,
) -> Simulation:
    """A Gaussian-process surface, with x from a mixture of two bivariate normals.

    It is scored on those points of a 72 by 72 grid over [-1, 1]² that lie in
    `[-1, 0.2] × [-1, 0.5]` or `[-0.5, 1] × [-0.2, 1]`. The surface depends on the seed alone.

    Args:
        n: The number of rows.
        error_sd: The standard deviation of the normal error in each column of `w`.
        noise_sd: The standard deviation of the normal noise in `y`.
        variant: `"gp"` for covariance `exp(-16|x - x'|²)`, or `"max_of_two"` for the larger of
            that surface and one with covariance `exp(-4|x - x'|²)`.
        seed: The same seed gives the same data.

    Example:
        >>> example3_2(100, variant="max_of_two").truth([[0.0, 0.0]]).shape
        (1,)
    """
    choose("variant", variant, ("gp", "max_of_two"))
    rng = stream(seed, "curve")
    function: Curve = (
        curves.GaussianProcess(rng, 16, 2) if variant == "gp" else curves.MaxOfProcesses(rng)
    )
    grid = _cube(72, 2)
    scored = (grid <= [0.2, 0.5]).all(1) | (grid >= [-0.5, -0.2]).all(1)
    return simulate(function, _two_normals, grid[scored], n, error_sd, noise_sd, seed)


def experiment1(
    n: int = 1000, *, error_sd: float = 0.1, noise_sd: float = 0.1, seed: int = 0
) -> Simulation:
    """`sin(πx)` with x uniform on [-2, 2], scored on 1,000 points. Arguments as in `example1`.

    Example:
        >>> experiment1().truth(0.5)
        array([1.])
    """
    grid = np.linspace(-2, 2, 1000)
    return simulate(curves.sine, _uniform(-2, 2), grid, n, error_sd, noise_sd, seed)


def experiment2(
    n: int = 1000, *, error_sd: float = 0.1, noise_sd: float = 0.1, seed: int = 0
) -> Simulation:
    """`(x₁x₂ + x₃)²`, x uniform on [-1, 1]³, scored on 20³ points. Arguments as in `example1`.

    Example:
        >>> experiment2().truth([1, 1, 1])
        array([4.])
    """
    function = curves.squared_interaction
    return simulate(function, _uniform(-1, 1, 3), _cube(20, 3), n, error_sd, noise_sd, seed)


def experiment3(
    n: int = 1000, *, error_sd: float = 0.2, noise_sd: float = 0.2, seed: int = 0
) -> Simulation:
    """The comparison of priors: the `"gp"` design of `example3_2`, at errors of 0.05 and 0.2.

    The paper states no noise level for this experiment, so the default is that of Example 3-2.

    Example:
        >>> experiment3(100, error_sd=0.05).x.shape
        (100, 2)
    """
    return example3_2(n, error_sd=error_sd, noise_sd=noise_sd, seed=seed)


def _uniform(low: float, high: float, *d: int) -> Callable[[np.random.Generator, int], np.ndarray]:
    return lambda rng, n: rng.uniform(low, high, (n, *d))


def _two_normals(rng: np.random.Generator, n: int) -> np.ndarray:
    means, sds = np.array([[-0.4, 0.2], [0.2, 0.4]]), np.array([[0.2, 0.3], [0.3, 0.2]])
    component = rng.choice(2, n, p=[0.7, 0.3])
    return rng.normal(means[component], sds[component])


def _cube(side: int, d: int) -> np.ndarray:
    axes = np.meshgrid(*[np.linspace(-1, 1, side)] * d, indexing="ij")
    return np.stack(axes, -1).reshape(-1, d)
