import torch

from pyro_me.model.unscented import updated


def test_for_a_plane_it_is_the_conjugate_update_and_ignores_what_it_is_told_to():
    loc, root = torch.randn(3, 2).double(), torch.tensor([[[2.0, 0.7], [0.0, 0.5]]]).double()
    slope, y = torch.tensor([3.0, -1.0]).double(), torch.randn(3).double()
    variance = torch.tensor([0.3, 1e-6, torch.inf]).double()
    mean, upper = updated(loc, root, y, lambda x: 1 + x @ slope, variance)
    before = root.mT @ root
    precision = before + slope.outer(slope) / variance[:, None, None]
    natural = loc @ before[0] + ((y - 1) / variance)[:, None] * slope
    torch.testing.assert_close(upper, torch.linalg.cholesky(precision, upper=True))
    torch.testing.assert_close(mean, torch.linalg.solve(precision, natural))
