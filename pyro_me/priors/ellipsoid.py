"""A learned location and covariance."""

import torch
from torch import Tensor, nn

from pyro_me.core.deconvolution import PRIOR_VARIANCE
from pyro_me.priors.base import vague


class Ellipsoid(nn.Module):
    """Locations `(*batch, dim)` and covariances, held as the matrices that whiten them.

    The whitener is diag(exp(-log_scale)) @ U, with U unit lower triangular, so that a density
    needs no solve and its log determinant is a sum.
    """

    shear: nn.Parameter | None

    def __init__(self, loc: Tensor) -> None:
        super().__init__()
        *batch, dim = loc.shape
        self.loc, self.log_scale = nn.Parameter(loc), nn.Parameter(torch.zeros_like(loc))
        shear = torch.zeros(*batch, dim * (dim - 1) // 2)
        self.register_parameter("shear", nn.Parameter(shear) if dim > 1 else None)

    def whitener(self) -> Tensor:
        """The `(*batch, dim, dim)` matrices A for which A (x - loc) has unit covariance."""
        inverse_scale = (-self.log_scale).exp().unsqueeze(-1)
        if self.shear is None:
            return inverse_scale
        *batch, dim = self.loc.shape
        row, column = torch.tril_indices(dim, dim, -1, device=self.loc.device)
        identity = torch.eye(dim).to(self.loc).flatten().expand(*batch, -1)
        unit = identity.index_add(-1, row * dim + column, self.shear)
        return inverse_scale * unit.unflatten(-1, (dim, dim))

    @torch.no_grad()
    def assign(self, loc: Tensor, covariance: Tensor) -> None:
        """Set the parameters to these moments."""
        factor = torch.linalg.cholesky(covariance)
        scale = factor.diagonal(dim1=-2, dim2=-1)
        self.loc.copy_(loc)
        self.log_scale.copy_(scale.log())
        if self.shear is not None:
            row, column = torch.tril_indices(loc.shape[-1], loc.shape[-1], -1)
            self.shear.copy_((scale.unsqueeze(-1) * factor.inverse())[..., row, column])

    def freeze(self) -> None:
        """Turn the parameters into buffers, which no optimiser sees."""
        for name, parameter in list(self.named_parameters()):
            delattr(self, name)
            self.register_buffer(name, parameter.detach())

    def penalty(self) -> Tensor:
        """(log det Σ + PRIOR_VARIANCE · tr Σ⁻¹) / 2, which forbids collapse, and a vague loc."""
        trace = self.whitener().square().sum()
        return self.log_scale.sum() + PRIOR_VARIANCE * trace / 2 + vague(self.loc)
