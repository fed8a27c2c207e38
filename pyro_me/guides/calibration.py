"""Where the proposal for a true value starts: regression calibration."""

import math

import torch
from torch import Tensor, nn
from torch.distributions import constraints

from pyro_me.core.part import standardised, units_of
from pyro_me.guides.proposal import Box, transformed
from pyro_me.guides.sites import Site, support_of, transform_of
from pyro_me.model.true_value import Measurement
from pyro_me.priors import GivenErrorSize


class Calibration(nn.Module):
    """The posterior of x given w and z, were x given z and the error both normal.

    Args:
        dim: The number of columns of x.
        context: The number of columns of z.
    """

    regression: Tensor
    precision: Tensor
    noise: Tensor

    def __init__(self, dim: int, context: int) -> None:
        super().__init__()
        self.register_buffer("regression", torch.zeros(context + 1, dim))
        self.register_buffer("precision", torch.eye(dim))
        self.register_buffer("noise", torch.zeros(dim))

    def prepare(self, seen: list[Measurement]) -> None:
        """Estimate the law of x given z by moments."""
        centres, covariances, contexts = zip(*map(_informative, seen), strict=True)
        w, z = torch.cat(centres).double(), torch.cat(contexts).double()
        noise = torch.stack([each.double().mean(0) for each in covariances]).mean(0)
        self.noise.copy_(noise.diagonal())
        units, of_z = units_of(w), units_of(z)
        w, z, square = standardised(w, units), standardised(z, of_z), units[1].outer(units[1])
        slope = torch.linalg.solve(z.T @ z + 1e-6 * torch.eye(z.shape[1]).to(w), z.T @ w)
        residual, noise = w - z @ slope, noise / square
        total = residual.T @ residual / max(len(w) - 1, 1)
        # Sampling noise can leave a direction less than no variance: keep a part of w's in each.
        root = torch.linalg.cholesky(total + noise / 100 + 1e-8 * torch.eye(len(total)).to(w))
        unmix = root.inverse()
        unreliable, directions = torch.linalg.eigh(unmix @ noise @ unmix.T)
        turned = directions.T @ unmix
        self.precision.copy_(turned.T / (1 - unreliable).clamp(min=0.1) @ turned / square)
        slope = slope * units[1] / of_z[1][:, None]
        self.regression.copy_(torch.cat([(units[0] - of_z[0] @ slope)[None], slope]))

    def forward(self, seen: Measurement) -> tuple[Tensor, Tensor]:
        """The mean `(rows, d)`, and the upper root of the precision, `(1 or rows, d, d)`."""
        centre, covariance = seen.law.center(seen.w), seen.law.covariance(seen.w)
        if seen.law.berkson:
            return centre, _upper_root(_inverse(covariance))
        of_x, expected = self.precision, self.regression[0]
        if len(covariance) == 1 and (freed := self.noise - covariance[0].diagonal()).max() > 0:
            of_x = _inverse(_inverse(of_x) + freed.relu().diag())  # a learned error has shrunk
        if seen.z is not None:
            expected = expected + seen.z.to(centre) @ self.regression[1:]
        if isinstance(seen.prior, GivenErrorSize) and seen.z is not None:
            loc, scale = seen.prior.frame(seen.z)
            expected, of_x = loc + scale * expected, self.precision / _outer(scale)
        of_w = _inverse(covariance)
        if (gaps := seen.law.gaps) is not None:
            of_w = of_w * _outer(~gaps)
        precision = of_w + of_x
        gain = _inverse(precision) @ of_x
        return centre + transformed(gain, expected - centre), _upper_root(precision)


def _outer(values: Tensor) -> Tensor:
    return values[:, :, None] * values[:, None, :]


def _informative(seen: Measurement) -> tuple[Tensor, Tensor, Tensor]:
    """The centres, error covariances and z of the rows that moments are best taken from."""
    w, covariance = seen.law.center(seen.w), seen.law.covariance(seen.w)
    z = seen.w[:, :0] if seen.z is None else seen.z
    if isinstance(seen.prior, GivenErrorSize):
        # Of u, whose law is the same at every size of bar: so the noisier rows are not needed.
        loc, scale = seen.prior.frame(z)
        w, covariance = (w - loc) / scale, covariance / _outer(scale)
        z = nn.functional.pad(z[:, : -w.shape[1]], (0, w.shape[1]))
        noise = (covariance.diagonal(dim1=1, dim2=2) / seen.prior.units[1].square()).sum(1)
        kept = noise <= noise.median()
    elif seen.law.gaps is None or not (kept := ~seen.law.gaps.any(1)).any():
        return w, covariance, z
    return w[kept], covariance[kept], z[kept]


def _inverse(matrices: Tensor) -> Tensor:
    return 1 / matrices if matrices.shape[-1] == 1 else matrices.inverse()


def _upper_root(precision: Tensor) -> Tensor:
    if precision.shape[-1] == 1:
        return precision.sqrt()
    return torch.linalg.cholesky(precision, upper=True)


def box_of(site: Site) -> Box | None:
    """Where both the prior and the error law allow a true value to be, if that has bounds."""
    seen = site["infer"]["measurement"]
    allowed = seen.law.bounds(seen.w)
    if "lower" in site["infer"]:  # below which the rest of the model rules it out
        low = site["infer"]["lower"].to(seen.w).expand_as(seen.w)
        low, high = allowed or (low, torch.full_like(low, math.inf))
        allowed = low.maximum(site["infer"]["lower"].to(low)), high
    if support_of(site) is constraints.real:
        return allowed
    far = seen.w.new_tensor([-math.inf, math.inf])[:, None, None].expand(2, *seen.w.shape)
    ends = transform_of(site)(far if site["fn"].event_dim else far[..., 0]).reshape(far.shape)
    low, high = ends.sort(0).values
    return (low, high) if allowed is None else (low.maximum(allowed[0]), high.minimum(allowed[1]))
