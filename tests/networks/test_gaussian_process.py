"""The sparse Gaussian process against scikit-learn and dense Gaussian-process algebra."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern

from pyro_me.networks.gaussian_process import GaussianProcess
from pyro_me.networks.kernel import Kernel


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def side(points):
    return points, points.asinh()


def curved_hyperparameters(inputs):
    """Random hyperparameters under which the curved term is not negligible."""
    return Kernel.guess(inputs, amplitude=0.0, trend=-1.0) + 0.4 * normal(Kernel.size(inputs))


def prepared(inputs, width=None, error_sd=0.0):
    """A float64 network with random weights, and the points it was laid over."""
    x = 4 * torch.rand(150, inputs, dtype=torch.float64) - 2
    network = GaussianProcess(inputs, width).double().requires_grad_(False)
    network.prepare(x, torch.full_like(x, 0.3), torch.tensor(error_sd))
    network.weights.normal_()
    return network, x


def covariance(network, hyperparameters, x):
    layer = network._layer(x)
    return Kernel(hyperparameters, network.inputs)(layer, layer)


def regression(network, x, y, sd):
    """The information and natural parameter of y ~ N(f(x), sd²), for f at the inducing points."""
    design = network.features(x) @ network.root().inverse()
    return design.T @ design / sd**2, y @ design / sd**2


@pytest.mark.parametrize("inputs", [1, 2, 4])
def test_the_kernel_is_positive_definite_with_its_variance_on_the_diagonal(inputs):
    for _ in range(5):
        kernel, a = Kernel(curved_hyperparameters(inputs), inputs), side(2 * normal(30, inputs))
        gram = kernel(a, a)
        torch.testing.assert_close(gram, gram.T)
        torch.testing.assert_close(gram.diagonal(), kernel.variance(a))
        assert torch.linalg.eigvalsh(gram).min() > 0


@pytest.mark.parametrize("inputs", [1, 2, 4])
def test_the_unwarped_kernel_is_scikit_learns(inputs):
    logs = {"amplitude": 0.3, "roughness": -0.7, "trend": -0.4, "length": -0.5}
    kernel = Kernel(Kernel.guess(inputs, **logs), inputs)
    length = np.exp(-0.5) * max(1, inputs - 1) ** 0.5
    rough = np.exp(-1.4) * Matern(length * (2 if inputs == 2 else 1), nu=1.5)
    shape = RBF(length) + rough if inputs <= 2 else RBF(length)
    a, b = side(normal(7, inputs)), side(normal(5, inputs))
    curved = np.exp(0.6) * shape(a[1].numpy(), b[1].numpy())
    straight = np.exp(-0.8) * DotProduct(0)(a[0].numpy(), b[0].numpy()) + 1
    np.testing.assert_allclose(kernel(a, b), curved + straight, atol=1e-10)


@pytest.mark.parametrize("inputs", [1, 2, 3, 5])
@pytest.mark.parametrize("points", [0, 1, 3, 20])
def test_times_is_the_matrix_product(inputs, points):
    kernel = Kernel(curved_hyperparameters(inputs), inputs)
    a, b, vector = side(normal(points, inputs)), side(normal(3, inputs)), normal(3)
    torch.testing.assert_close(kernel.times(a, b, vector), kernel(a, b) @ vector)


@pytest.mark.parametrize("inputs", [1, 2, 3])
def test_features_give_the_kernel_at_the_inducing_points_and_never_more_elsewhere(inputs):
    network, x = prepared(inputs, 30)
    inducing = network.centre + network.spread * network._undone(network.inducing)[0]
    at_inducing, elsewhere = network.features(inducing), network.features(x)
    expected = covariance(network, network.hyperparameters, inducing)
    torch.testing.assert_close(at_inducing @ at_inducing.T, expected, atol=1e-4, rtol=0)
    missed = covariance(network, network.hyperparameters, x) - elsewhere @ elsewhere.T
    assert torch.linalg.eigvalsh(missed).min() > -1e-9
    torch.testing.assert_close(network.missed_variance(x), missed.diagonal())
    torch.testing.assert_close(network(x)[:, 0], elsewhere @ network.weights)


@pytest.mark.parametrize(("inputs", "tolerance"), [(1, 1e-3), (2, 0.05), (3, 1e-8)])
def test_the_fast_paths_agree_with_the_exact_features(inputs, tolerance):
    network, points = prepared(inputs, 40)
    x, factors = points.view(3, 50, inputs), normal(3, 50)
    features = network.features(points).view(3, 50, -1)
    with network.approximated():
        values, weighted = network(x)[..., 0], network.weighted_features(x, factors)
    torch.testing.assert_close(values, features @ network.weights, atol=tolerance, rtol=0)
    expected = torch.einsum("kr,krm->rm", factors, features)
    torch.testing.assert_close(weighted, expected, atol=tolerance, rtol=0)
    # Newton steps need the two to describe one and the same function.
    torch.testing.assert_close(weighted @ network.weights, (factors * values).sum(0))


def test_the_table_follows_a_change_of_hyperparameters():
    network, x = prepared(1)
    with network.approximated():
        before = network(x)
        network.hyperparameters.add_(0.3)
        after = network(x)
    assert (after - before).abs().max() > 0.1
    torch.testing.assert_close(after, network(x), atol=0.01, rtol=0)


def test_adapt_reaches_the_maximum_of_the_dense_marginal_likelihood():
    network, x = prepared(2, 25)
    y, sd = (1.5 * x[:, 0]).sin() + 0.5 * x[:, 1] + 0.3 * normal(150), 0.3
    x, y = x[:60], y[:60]
    design = network.features(x) @ network.root().inverse()
    inducing = network.centre + network.spread * network._undone(network.inducing)[0]

    def cost(hyperparameters):
        gram = covariance(network, torch.as_tensor(hyperparameters), inducing)
        total = design @ gram @ design.T + sd**2 * torch.eye(60)
        return hyperparameters @ hyperparameters / 2 - stats.multivariate_normal(cov=total).logpdf(
            y
        )

    start = network.hyperparameters.numpy().copy()
    data = regression(network, x, y, sd)
    for _ in range(6):
        network.adapt(*data, False)
    best = optimize.minimize(cost, start, method="L-BFGS-B")
    assert cost(start) > best.fun + 1
    assert cost(network.hyperparameters.numpy()) == pytest.approx(best.fun, abs=0.01)


@pytest.mark.parametrize("length", [0.3, 1.2])
def test_adapt_recovers_the_length_scale_of_a_gaussian_process(length):
    network, x = prepared(1)
    gram = torch.tensor(RBF(length)(x.numpy())) + 0.05**2 * torch.eye(150)
    y = torch.linalg.cholesky(gram) @ normal(150)
    for _ in range(6):
        network.adapt(*regression(network, x, y, 0.05), False)
    found = Kernel(network.hyperparameters, 1).length * network.spread
    assert length / 1.5 < found.item() < length * 1.5


def test_length_scales_are_drawn_together_only_where_the_error_hides_both_inputs():
    def gap(error_sd, second):
        torch.manual_seed(0)
        network, x = prepared(2, 40, error_sd)
        y = (2 * x[:, 0]).sin() + (second * x[:, 1]).cos() + 0.6 * normal(150)
        for _ in range(4):
            network.adapt(*regression(network, x, y, 0.6), False)
        return Kernel(network.hyperparameters, 2).log["length"].diff().abs().item()

    free = gap(0.0, 1.3)
    assert gap([1.5, 0.0], 1.3) == free > 0.2
    assert gap([1.5, 1.5], 1.3) < free / 2
    assert gap([1.5, 1.5], 0.0) > 0.7  # an input that does nothing still breaks free


@pytest.mark.parametrize("early", [False, True])
def test_a_weak_slope_is_left_to_the_trend_but_not_early_in_the_search(early):
    network, x = prepared(2, 16)
    data = regression(network, x, 0.3 * x.sum(1) + normal(150), 1.0)
    for _ in range(4):
        network.adapt(*data, early)
    log = Kernel(network.hyperparameters, 2).log
    assert log["trend"] > -2
    assert (log["amplitude"] > -2) == early
