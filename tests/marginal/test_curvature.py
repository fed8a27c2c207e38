"""Hessians against autograd's and against matrices whose eigenvalues are known."""

import pytest
import torch

from pyro_me.marginal.curvature import Pattern, inverse_root, positive, positive_near

GROUPS = 40
SHAPES = [torch.Size([3]), torch.Size([GROUPS]), torch.Size([]), torch.Size([GROUPS, 2])]
SIZE = sum(shape.numel() for shape in SHAPES)


def matrix(rows):
    return torch.tensor(rows, dtype=torch.float64)


def definite(size):
    root = torch.randn(size, 2 * size, dtype=torch.float64)
    return root @ root.T / size


def test_the_inverse_root_is_the_cholesky_factor_of_the_covariance():
    precision = definite(5)
    torch.testing.assert_close(inverse_root(precision), torch.linalg.cholesky(precision.inverse()))


def test_a_positive_definite_hessian_is_kept():
    hessian = definite(4)
    torch.testing.assert_close(positive(hessian, torch.ones(4)), hessian)
    found = positive_near(hessian, definite(4))
    torch.testing.assert_close(found, hessian, atol=1e-4, rtol=0)


@pytest.mark.parametrize("units", [[1.0, 1.0], [1e-6, 1e5]])
def test_a_negative_eigenvalue_changes_sign_whatever_the_units(units):
    square = matrix(units).outer(matrix(units))
    found = positive(matrix([[1, 3], [3, 1]]) * square, torch.ones(2))  # eigenvalues 4 and -2
    torch.testing.assert_close(found / square, matrix([[3, 1], [1, 3]]))


def test_an_unknown_with_no_curvature_takes_the_fallback():
    found = positive(matrix([[2, 0], [0, 0]]), matrix([5, 7]))
    torch.testing.assert_close(found, matrix([[2, 0], [0, 7]]))


def test_a_saddle_is_measured_against_the_guess():
    guess = definite(3)
    found = positive_near(-0.5 * guess, guess)
    torch.testing.assert_close(found, 0.5 * guess, atol=1e-5, rtol=0)


def hessian_of(link=None):
    """Of a function of common effects and each group's own three. `link` joins two groups."""

    def loss(point):
        common, levels, log_scale, slopes = point.split([shape.numel() for shape in SHAPES])
        own = torch.cat([levels[:, None], slopes.view(GROUPS, 2)], 1)
        total = (own @ common).sin().sum() + (own.square() * log_scale.exp()).sum()
        return total if link is None else total + levels[link[0]] * levels[link[1]]

    return torch.autograd.functional.hessian(loss, torch.randn(SIZE).double(), vectorize=True)


def recovered(hessian):
    """The Hessian as found from its products, and the number of those once the pattern is known."""
    pattern, steps = Pattern.find(SHAPES, hessian.__rmatmul__, torch.ones(SIZE).double()), []

    def product(some):
        steps.extend(some)
        return some @ hessian

    return pattern.hessian(product, definite(SIZE)), len(steps)


def test_separate_groups_cost_one_product_for_each_kind_of_effect():
    hessian = hessian_of()
    found, products = recovered(hessian)
    torch.testing.assert_close(found, hessian)
    assert products == 4 + 3


@pytest.mark.parametrize("link", [(0, 1), (7, 39), (20, 28)])
def test_one_term_that_joins_two_groups_is_not_lost(link):
    hessian = hessian_of(link)
    torch.testing.assert_close(recovered(hessian)[0], hessian)
