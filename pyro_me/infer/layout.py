"""Where the rows and the particles lie in a site's tensors, and how to find the rows."""

from dataclasses import dataclass, field

from pyro.poutine.util import site_is_factor
from torch import Tensor

from pyro_me.infer.sites import Site, in_plate
from pyro_me.infer.slopes import SlopeSource

PARTICLE_PLATE = "num_particles_vectorized"  # The name that Pyro's own objectives use.


@dataclass(frozen=True)
class Layout:
    """The structure of a model and guide.

    Attributes:
        row_plate: The name of the plate of rows. Sites inside it are local, the others global.
        row_dim: That plate's (negative) dimension.
        depth: How many dimensions the plates of local sites take. Particles lie left of them.
        dreg_sites: The local guide sites whose gradient is doubly reparameterised, each with
            the source of its slope ∂log q/∂z.
        track: Whether some gradient needs to know which terms depend on which sites.
        nested: The observed sites of another plate whose index into the rows must be looked for.
    """

    row_plate: str
    row_dim: int
    depth: int
    dreg_sites: dict[str, SlopeSource] = field(default_factory=dict)
    track: bool = False
    nested: tuple[str, ...] = ()

    def pad(self, tensor: Tensor, event_dim: int = 0) -> Tensor:
        """Give a local tensor all its leading dimensions, the particles' first."""
        missing = self.depth + 1 + event_dim - tensor.dim()
        return tensor[(None,) * missing] if missing > 0 else tensor

    def by_row(self, tensor: Tensor) -> Tensor:
        """Sum `(particles, *plates)` over the inner plates, to `(particles, rows)`."""
        inner = [dim for dim in range(-self.depth, 0) if dim != self.row_dim]
        return tensor.sum(inner) if inner else tensor

    def spread(self, tensor: Tensor, event_dim: int = 0) -> Tensor:
        """Reshape `(particles, rows)` to broadcast against `(particles, *plates, *event)`."""
        shape = [len(tensor)] + [1] * self.depth
        shape[self.row_dim] = tensor.shape[1]
        return tensor.reshape(shape + [1] * event_dim)


def _plates(sites: list[Site]) -> list[str]:
    """The names of the vectorised plates around these sites, outer ones first."""
    frames = (frame for site in sites for frame in site["cond_indep_stack"])
    return list(dict.fromkeys(frame.name for frame in frames if frame.vectorized))


def find_row_plate(sites: list[Site], named: str | None) -> str:
    """The plate of rows among the model's sites: the outermost with both latents and data."""
    plates = _plates(sites)
    if not plates:
        raise ValueError(
            "The model has no plate of rows. Put each row's latent and observed sites inside "
            "`with pyro.plate('rows', n):`; a sequential `for i in pyro.plate(...)` will not do."
        )
    if named is not None:
        if named not in plates:
            raise ValueError(
                f"row_plate={named!r} is not a vectorised plate of the model. Choose from {plates}."
            )
        return named
    latent = _plates([site for site in sites if not site["is_observed"]])
    observed = [site for site in sites if site["is_observed"]]
    with_data = _plates([site for site in observed if not site_is_factor(site)])
    with_factors = _plates(observed)
    candidates = (
        [name for name in latent if name in with_data]
        or [name for name in latent if name in with_factors]
        or with_data
        or plates
    )
    inside = [site for site in sites if any(in_plate(site, name) for name in candidates)]
    for name in candidates:
        if all(in_plate(site, name) for site in inside):
            return name
    raise ValueError(
        f"The plates {candidates} are crossed or separate, and each could be the plate of rows. "
        "Name one with row_plate=...; latent sites outside it then get one draw for all particles."
    )
