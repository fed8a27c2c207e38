"""A start for a user's model, whose data and parameters are in no particular units.

Adam moves each number by about the learning rate a step. That never reaches an intercept of 500,
and it wrecks a slope of 0.0001. So Newton's method first puts the few plain parameters near their
optimum, and its curvature gives Adam the units to step in.
"""

import math
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor, nn

from pyro_me.guides import AutoEncoder
from pyro_me.guides.sites import Site, plate_of, row_frame, support_of, transform_of
from pyro_me.guides.survey import Call, Survey, by_row, log_density
from pyro_me.priors import Prior
from pyro_me.training.own import newton
from pyro_me.training.own.parameters import leaves_of
from pyro_me.training.own.rows import EVERY, OwnRows

MAX_NUMBERS = 128  # each costs one backward pass an iteration
NEWTON_ROWS = 1024
PARTICLES = 16
UNIT_ROWS = 10  # Adam's unit is the uncertainty that this many rows would leave


def place_priors(survey: Survey, called: dict[nn.Module, tuple[Any, ...]]) -> None:
    """Move each prior module that lies far from its measurements to where they are."""
    for site in survey.sites.values():
        seen = site["infer"].get("measurement")
        if seen is None or seen.law.berkson:
            continue
        leaves = set(leaves_of(log_density(site)))
        w, noise = seen.law.center(seen.w).detach(), seen.law.sd(seen.w).detach().square()
        for prior, arguments in called.items():
            if isinstance(prior, Prior) and leaves.issuperset(prior.parameters()) and leaves:
                z = next((a.detach() for a in arguments if isinstance(a, Tensor)), None)
                if z is None or z.shape[:-1] == w.shape[:1]:
                    _place(prior, w, noise, z)


@torch.no_grad()
def _place(prior: Prior, w: Tensor, noise: Tensor, z: Tensor | None) -> None:
    x = prior(z).sample(torch.Size([500 if z is None else 1])).reshape(-1, w.shape[1])
    low, middle, high = x.quantile(torch.tensor([0.16, 0.5, 0.84]).to(x), 0)
    spread = w.std(0)
    far = (middle - w.mean(0)).abs() > spread
    misscaled = ((high - low) / (2 * spread)).log().abs() > math.log(3)
    if (far | misscaled).any():
        zero = torch.zeros(w.shape[1], dtype=torch.float64)
        prior.prepare(w, noise, w[:, :0] if z is None else z, zero, zero + 1)


class _Surrogate:
    """The loss per row on one batch, with the global sites at the guide's centre."""

    def __init__(self, rows: OwnRows, guide: AutoEncoder) -> None:
        size = rows.size_near(NEWTON_ROWS)
        data, handler = rows.part(torch.randperm(rows.count)[:size] if size < rows.count else EVERY)
        self.model, self.propose = (handler(Call(f, (), data)) for f in (rows.model, guide))
        self.shared, self.count = guide.shared, rows.count
        self.survey = Survey().of(self.model)
        self.plates = list(self.survey.row_frames())
        self.random = torch.get_rng_state()

    def draw(self) -> newton.Loss:
        """Fix the particles. The same noise is used each time, so that the iterations settle."""
        torch.set_rng_state(self.random)
        with torch.no_grad():
            sites = self.survey.again(self.propose, PARTICLES, lambda site: None)
            local = {name: site for name, site in sites.items() if plate_of(site) in self.plates}
            log_q = {plate: self._by_row(local, plate) for plate in self.plates}
        return lambda: self._loss({name: site["value"] for name, site in local.items()}, log_q)

    def is_hyperscale(self, name: str) -> bool:
        """Whether a global site is constrained, and reaches the rows only through other sites."""
        values = {key: site["value"].detach() for key, site in self.survey.sites.items()}
        leaf = values[name] = values[name].clone().requires_grad_()
        sites = Survey(lambda site: values[site["name"]]).of(self.model).sites.values()
        total = torch.stack([log_density(s).sum() for s in sites if plate_of(s) in self.plates])
        constrained = support_of(self.survey.sites[name]) is not constraints.real
        return constrained and leaf not in set(leaves_of(total))

    @staticmethod
    def _by_row(sites: dict[str, Site], plate: str) -> Tensor:
        return by_row([log_density(site) for site in sites.values() if plate_of(site) == plate])

    def _loss(self, values: dict[str, Tensor], log_q: dict[str, Tensor]) -> Tensor:
        terms = []
        for name, free in (self.shared.split(self.shared.centre()) if self.shared else {}).items():
            transform = transform_of(self.survey.sites[name])
            values[name] = transform(free)
            terms.append(transform.log_abs_det_jacobian(free, values[name]).double().sum())
        sites = self.survey.again(self.model, PARTICLES, lambda site: values[site["name"]])
        scales = {}
        for site in sites.values():
            if plate_of(site) in self.plates:
                frame = row_frame(site)
                scales[frame.name] = frame.full_size / frame.size
            else:
                terms.append(log_density(site).double().sum() / PARTICLES)
        for plate, scale in scales.items():
            log_weights = self._by_row(sites, plate) - log_q[plate]
            terms.append(scale * log_weights.logsumexp(0).double().sum())
        return -torch.stack(terms).sum() / self.count


def _unit(curvature: Tensor, values: Tensor) -> Tensor:
    """Lower-triangular units for these parameters. Flat directions get about the values' size."""
    precision = UNIT_ROWS * curvature + (1 + values.abs()).pow(-2).diag()
    return torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(precision)))


def find_start(rows: OwnRows, guide: AutoEncoder, plain: list[Tensor]) -> Tensor | None:
    """Start the guide's globals and the `plain` parameters near the optimum of the bound.

    Returns:
        The units of `plain`, `(size, size)`; `None` if nothing was moved or there are none.
    """
    shared = guide.shared
    tensors = plain + ([shared.loc] if shared else [])
    if not 0 < sum(tensor.numel() for tensor in tensors) <= MAX_NUMBERS:
        return None
    size, surrogate = sum(tensor.numel() for tensor in plain), _Surrogate(rows, guide)
    held = torch.zeros_like(newton.flatten(tensors), dtype=torch.bool)
    curvature = newton.minimise(surrogate.draw, tensors, held)
    if curvature is None and shared:
        # A hierarchical density may have no maximum: it grows as the groups' spread goes to zero.
        for name, share in shared.split(held[size:]).items():
            share.fill_(surrogate.is_hyperscale(name))
        curvature = newton.minimise(surrogate.draw, tensors, held) if held.any() else None
    if curvature is None:
        return None
    if shared:
        inverse = shared.basis.double().inverse()
        own = inverse.T @ curvature[size:, size:] @ inverse
        unit = _unit(own, shared.centre().detach().double())
        shared.restart(unit, math.sqrt(UNIT_ROWS / rows.count))
    return _unit(curvature[:size, :size], newton.flatten(plain).detach()) if plain else None
