import torch

from pyro_me.model.unscented import updated


def test_for_a_plane_it_is_the_conjugate_update_and_ignores_what_it_is_told_to():
    loc, root = torch.randn(3, 2).double(), torch.tensor([[[2.0, 0.7], [0.0, 0.5]]]).double()
    slope, y = torch.tensor([3.0, -1.0]).double(), torch.randn(3).double()
    variance = torch.tensor([0.3, 1e-6, torch.inf]).double()
    mean, upper = updated((loc, root), y, lambda x: 1 + x @ slope, variance, repeats=1)
    before = root.mT @ root
    precision = before + slope.outer(slope) / variance[:, None, None]
    natural = loc @ before[0] + ((y - 1) / variance)[:, None] * slope
    torch.testing.assert_close(upper, torch.linalg.cholesky(precision, upper=True))
    torch.testing.assert_close(mean, torch.linalg.solve(precision, natural))


def test_it_closes_in_on_a_precise_y_unless_the_curve_turns_within_reach():
    law, y = (torch.tensor([[5.0], [0.7]]), torch.ones(1, 1, 1)), torch.tensor([36.0, 1.0])
    mean, root = updated(law, y, lambda x: x[..., 0] ** 2, torch.tensor(1e-4), repeats=3)
    assert abs(mean[0] - 6) < 1e-3 and abs(root[0] / 1200 - 1) < 0.05
    assert abs(mean[1] + 1) * root[1] < 2.5  # the other root of x² = 1 is still covered
