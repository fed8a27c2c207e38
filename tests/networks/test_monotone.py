import pytest
import torch

from pyro_me.networks import Monotone


@pytest.mark.parametrize(("direction", "sign"), [("increasing", 1), ("decreasing", -1)])
def test_any_weights_give_a_monotone_curve_far_beyond_the_knots_too(direction, sign):
    curve, x = Monotone(direction).double(), torch.linspace(-8, 8, 2001).double().sinh()[:, None]
    for weights in 2 * torch.randn(20, len(curve.weights), generator=torch.manual_seed(0)):
        curve.weights.data = weights.double()
        assert (sign * curve(x).diff(dim=0)).min() > -1e-12


@pytest.mark.parametrize("intercept", [True, False])
def test_its_features_are_its_derivatives_by_the_weights(intercept):
    curve, x = Monotone(intercept=intercept).double(), torch.linspace(-4, 4, 9).double()[:, None]
    curve.weights.data.normal_(generator=torch.manual_seed(0))
    slopes = [torch.autograd.grad(y, curve.weights, retain_graph=True)[0] for y in curve(x)]
    assert torch.allclose(curve.features(x), torch.stack(slopes))
