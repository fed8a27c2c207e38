"""The guide of a model's global latent values."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.util import broadcast_shape
from torch import Tensor, nn

from pyro_me.guides.sites import Site, transform_of

MAX_SIZE = 2000

_path_only = ContextVar("path_only", default=False)


@contextmanager
def path_gradients() -> Iterator[None]:
    """Drop the score from the global sites' gradient: its mean is zero, and it only adds noise.

    That holds only for objectives that are linear in the globals' log density, as ours is.
    """
    token = _path_only.set(True)
    try:
        yield
    finally:
        _path_only.reset(token)


class _PathOnlyNormal(dist.MultivariateNormal):
    def log_prob(self, value: Tensor) -> Tensor:
        fixed = dist.MultivariateNormal(self.loc.detach(), scale_tril=self.scale_tril.detach())
        return fixed.log_prob(value)


def prior_quantiles(site: Site) -> Tensor:
    """The 10%, 50% and 90% points of a site's prior, unconstrained; NaN if that is improper."""
    transform = transform_of(site)
    try:
        return transform.inv(site["fn"].sample((101,))).sort(0).values[[10, 50, 90]]
    except NotImplementedError:
        return torch.stack([torch.full_like(transform.inv(site["value"]), math.nan)] * 3)


def split_sites(flat: Tensor, shapes: dict[str, torch.Size]) -> dict[str, Tensor]:
    """Each site's share of `(..., size)` unconstrained numbers, as `(..., *its shape)`."""
    pieces = flat.split([shape.numel() for shape in shapes.values()], -1)
    return {
        name: piece.reshape(flat.shape[:-1] + shape)
        for (name, shape), piece in zip(shapes.items(), pieces, strict=True)
    }


class SharedGuide(nn.Module):
    """One full-covariance normal over all global sites, in unconstrained space.

    A draw is `origin + basis @ (loc + tril @ noise)`. The buffers `origin` and `basis` set the
    units in which `loc` and `tril` are learned.
    """

    origin: Tensor
    basis: Tensor

    def __init__(self, shapes: dict[str, list[int]]) -> None:
        super().__init__()
        self.shapes = {name: torch.Size(shape) for name, shape in shapes.items()}
        if (size := sum(shape.numel() for shape in self.shapes.values())) > MAX_SIZE:
            raise ValueError(
                f"The global sites {list(shapes)} hold {size} numbers, and a full covariance "
                f"takes at most {MAX_SIZE}. Move per-row sites into the plate of rows, or learn "
                "large tensors with pyro.param."
            )
        self.register_buffer("origin", torch.zeros(size))
        self.register_buffer("basis", torch.eye(size))
        self.loc = nn.Parameter(torch.zeros(size))
        self.log_scale = nn.Parameter(torch.full((size,), math.log(0.1)))
        self.lower = nn.Parameter(torch.zeros(size, size))

    def prepare(self, sites: dict[str, Site]) -> None:
        """Start each site at zero with a unit of one, unless its prior objects."""
        low, middle, high = torch.cat(
            [prior_quantiles(s).reshape(3, -1) for s in sites.values()], 1
        )
        unit = (high - low) / 2
        self.to(unit).origin.copy_(middle.where((low > 0) | (high < 0), 0.0).nan_to_num(0, 0, 0))
        self.basis.copy_(unit.where(unit > 0, 1.0).clamp(max=1.0).diag())

    @torch.no_grad()
    def restart(self, tril: Tensor) -> None:
        """Keep the centre, and take this Cholesky factor of the covariance as the `basis`."""
        self.origin.copy_(self.centre())
        self.basis.copy_(tril)
        for parameter in self.parameters():
            parameter.zero_()

    def centre(self) -> Tensor:
        return self.origin + self.basis @ self.loc

    def tril(self) -> Tensor:
        """The Cholesky factor of the covariance."""
        if not (self.lower.requires_grad or self.lower.any()):
            return self.basis * self.log_scale.exp()
        # Dividing keeps the effect of a step in `lower` from growing with the dimension.
        shear = self.lower.tril(-1) / math.sqrt(len(self.loc)) + torch.ones_like(self.loc).diag()
        return self.basis @ (self.log_scale.exp().unsqueeze(-1) * shear)

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        return split_sites(flat, self.shapes)

    def forward(self, sites: dict[str, Site], plates: dict[str, pyro.plate]) -> dict[str, Tensor]:
        family = _PathOnlyNormal if _path_only.get() else dist.MultivariateNormal
        law = family(self.centre(), scale_tril=self.tril())
        flat = pyro.sample("_globals", law, infer={"is_auxiliary": True})
        values = {}
        for name, piece in self.split(flat).items():
            site = sites[name]
            transform = transform_of(site)
            # Outer plates of particles leave dimensions of size one for the site's own plates.
            outer = flat.shape[:-1] + (1,) * transform.domain.event_dim
            free = piece.reshape(broadcast_shape(outer, self.shapes[name]))
            value = transform(free)
            point = dist.Delta(
                value, -transform.log_abs_det_jacobian(free, value), site["fn"].event_dim
            )
            with ExitStack() as stack:
                for frame in site["cond_indep_stack"]:
                    stack.enter_context(plates[frame.name])
                values[name] = pyro.sample(name, point)
        return values
