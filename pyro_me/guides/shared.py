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


def _place(site: Site) -> tuple[Tensor, Tensor]:
    """Where a site starts and its unit, unconstrained: zero and one, unless its prior objects."""
    transform = transform_of(site)
    try:
        draws = transform.inv(site["fn"].sample((101,)))
    except NotImplementedError:  # an improper prior
        origin = torch.zeros_like(transform.inv(site["value"]))
        return origin, torch.ones_like(origin)
    low, middle, high = draws.sort(0).values[[10, 50, 90]]
    origin = middle.where((low > 0) | (high < 0), 0.0).nan_to_num(0.0, 0.0, 0.0)
    unit = (high - low) / 2
    return origin, unit.where(unit > 0, 1.0).clamp(max=1.0)


class SharedGuide(nn.Module):
    """One full-covariance normal over all global sites, in unconstrained space.

    A draw is `origin + basis @ (loc + tril @ noise)`. The buffers `origin` and `basis` set the
    units in which `loc` and `tril` are learned.
    """

    origin: Tensor
    basis: Tensor

    def __init__(self, sites: dict[str, Site]) -> None:
        super().__init__()
        origins, units = zip(*map(_place, sites.values()), strict=True)
        self.shapes = {name: origin.shape for name, origin in zip(sites, origins, strict=True)}
        origin = torch.cat([origin.reshape(-1) for origin in origins])
        if len(origin) > MAX_SIZE:
            raise ValueError(
                f"The global sites {list(sites)} hold {len(origin)} numbers, and a full covariance "
                f"takes at most {MAX_SIZE}. Move per-row sites into the plate of rows, or learn "
                "large tensors with pyro.param."
            )
        self.register_buffer("origin", origin)
        self.register_buffer("basis", torch.cat([unit.reshape(-1) for unit in units]).diag())
        self.loc = nn.Parameter(torch.zeros_like(origin))
        self.log_scale = nn.Parameter(torch.full_like(origin, math.log(0.1)))
        self.lower = nn.Parameter(torch.zeros_like(self.basis))

    @torch.no_grad()
    def restart(self, basis: Tensor, scale: float) -> None:
        """Keep the centre; take lower-triangular units, and the Cholesky factor `scale·basis`."""
        self.origin.copy_(self.centre())
        self.basis.copy_(basis)
        self.loc.zero_()
        self.lower.zero_()
        self.log_scale.fill_(math.log(scale))

    def centre(self) -> Tensor:
        return self.origin + self.basis @ self.loc

    def law(self) -> dist.MultivariateNormal:
        # Dividing keeps the effect of a step in `lower` from growing with the dimension.
        size = len(self.loc)
        shear = self.lower.tril(-1) / math.sqrt(size) + torch.ones_like(self.loc).diag()
        tril = self.basis @ (self.log_scale.exp().unsqueeze(-1) * shear)
        family = _PathOnlyNormal if _path_only.get() else dist.MultivariateNormal
        return family(self.centre(), scale_tril=tril)

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        """Each site's share of `(..., size)` unconstrained numbers, as `(..., *its shape)`."""
        pieces = flat.split([shape.numel() for shape in self.shapes.values()], -1)
        return {
            name: piece.reshape(flat.shape[:-1] + shape)
            for (name, shape), piece in zip(self.shapes.items(), pieces, strict=True)
        }

    def forward(self, sites: dict[str, Site], plates: dict[str, pyro.plate]) -> dict[str, Tensor]:
        flat = pyro.sample("_globals", self.law(), infer={"is_auxiliary": True})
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
