"""The posterior to be found: a program, its guide and its unknowns."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from pyro_me.core.part import unannounced
from pyro_me.guides import AutoEncoder
from pyro_me.guides.proposal import Sampling
from pyro_me.guides.sites import Values, plate_of, transform_of
from pyro_me.guides.survey import ModelCall, Survey
from pyro_me.marginal.chunk import Chunk
from pyro_me.marginal.nodes import Nodes
from pyro_me.marginal.pool import GUIDE_DRAWS, guide_draws
from pyro_me.marginal.program import Index, Program
from pyro_me.marginal.unknowns import Unknowns

PLAIN_RATE = 0.03  # Adam's, for what has farther to go than a network's weights
REPEATED = 500
POINTS = 2**15  # particles times rows, in one run of the model
NUMBERS = 2**20  # and those times a row's latent numbers


class Target:
    """A model with its data and guide, as a function of the shared unknowns.

    Attributes:
        unknowns: The model's parameters.
        sites: An `AutoEncoder`'s normal over the global sites, or None. Its `origin` stands for
            them, unconstrained, as one more tensor.
        local: The plate of each latent site that has a value a row.
        outside: The latent sites outside the plate of rows, from a run of the model.
        others: The targets of any other plates of rows, whose sites are not among those.
        tensors: The parameters, then that `origin`.
        solved: Those of them that take Newton steps.
        plain: Those of these that are neither a basis's nor a law of x's, and so have no units.
        points: The most particles times rows in one run of the model.
        work: The densities worked out so far, or their worth.
        pointwise: Whether a module's scores can be read off its output, as far as is known.
        batches: Whether the model runs on many values of its tensors at once; None until known.
        used_outside: The linear weights that terms outside the plate depend on; likewise.
    """

    def __init__(self, program: Program, guide: Callable[..., Any]) -> None:
        self.program, self.guide = program, guide
        data, handler = program.part(program.pieces(torch.arange(min(program.count, 64)), 64)[0])
        run = handler(ModelCall(program.model, (), data))
        with unannounced():
            self.unknowns = Unknowns.of(program.model, run)
            with torch.no_grad():
                survey = Survey().of(run)
        latent, frames = survey.latent(), survey.row_frames()
        self.local = {n: plate_of(s) for n, s in latent.items() if plate_of(s) in frames}
        self.outside = {
            name: site
            for name, site in latent.items()
            if plate_of(site) != program.plate and name not in program.apart
        }
        self.others = [Target(each, guide) for each in program.others]
        self.sites = guide.shared if isinstance(guide, AutoEncoder) else None
        if not isinstance(guide, AutoEncoder):  # its bound need not curve as the marginal does
            self.unknowns.rates |= dict.fromkeys(self.unknowns.plain, PLAIN_RATE)
            self.unknowns.plain = []
        origin = [self.sites.origin] if self.sites else []
        self.tensors, self.plain = self.unknowns.tensors + origin, self.unknowns.plain + origin
        held = {*self.unknowns.rates}
        self.solved = [tensor for tensor in self.tensors if tensor not in held]
        self.work, program.smooth = 0, not (self.unknowns.kernels or self.unknowns.networks)
        width = sum(latent[n]["value"][0].numel() for n in self.local if latent[n]["value"].dim())
        self.points = min(POINTS, NUMBERS // max(width, 1))
        self.pointwise: dict[nn.Module, bool] = {}
        self.batches: bool | None = None
        self.used_outside: list[Tensor] | None = None

    @property
    def is_complete(self) -> bool:
        """Whether every latent site is either among `tensors` or integrated out with its row."""
        held = self.sites.shapes if self.sites else {}
        return isinstance(self.guide, AutoEncoder) and self.outside.keys() <= held.keys()

    @property
    def shapes(self) -> dict[Tensor, list[torch.Size]]:
        """Each tensor's shape, or for `sites.origin` those of the sites."""
        sites = {self.sites.origin: list(self.sites.shapes.values())} if self.sites else {}
        return {tensor: [tensor.shape] for tensor in self.tensors} | sites

    def reported(self, tensors: list[Tensor]) -> list[Tensor]:
        """Those of these that are not of a law of x, which matters only through the others."""
        of_x = {tensor for prior in self.unknowns.priors for tensor in prior.parameters()}
        return [tensor for tensor in tensors if tensor not in of_x]

    @contextmanager
    def running(self, approximate: bool = True) -> Iterator[None]:
        """The model as the engine runs it: f may be interpolated, and SVI is told of nothing."""
        with ExitStack() as stack:
            stack.enter_context(unannounced())
            for basis in self.unknowns.bases:
                stack.enter_context(basis.approximated(approximate))
            if self.sites:
                stack.callback(self.sites.origin.requires_grad_, self.sites.origin.requires_grad)
                self.sites.origin.requires_grad_()
            yield

    def constrained(self, free: Tensor) -> tuple[Values, Tensor | float]:
        """The global sites' values from `(..., size)` free numbers, and the log Jacobian."""
        values, log_jacobian = {}, 0.0
        for name, piece in (self.sites.split(free) if self.sites else {}).items():
            transform = transform_of(self.outside[name])
            values[name] = transform(piece)
            log_jacobian += transform.log_abs_det_jacobian(piece, values[name]).double().sum()
        return values, log_jacobian

    def shared(self) -> tuple[Values, Tensor | float]:
        """`constrained` at the centre of `sites`."""
        return self.constrained(self.sites.centre()) if self.sites else ({}, 0.0)

    def unguided(self, count: int) -> Values:
        """The guide's draws of the outside sites that `sites` does not hold, `(count, ...)`."""
        names = [name for name in self.outside if not (self.sites and name in self.sites.shapes)]
        if not names:
            return {}
        # Each draw costs a run of the guide. Those of another plate's rows serve several times.
        runs = min(count, REPEATED) if set(names) <= self.local.keys() else count
        drawn = guide_draws(ModelCall(self.guide, (), self.program.data), names, runs)
        return {name: values[torch.arange(count) % runs] for name, values in drawn.items()}

    @torch.no_grad()
    def typical(self) -> Values:
        """A value for every outside site, in the middle of the guide's draws."""
        drawn = self.unguided(GUIDE_DRAWS)
        return {name: values.median(0).values for name, values in drawn.items()} | self.shared()[0]

    def chunks(self, pieces: Iterable[Index]) -> Iterator[Chunk]:
        """The model on each piece, with the outside sites at typical values."""
        shared = self.typical()
        return (Chunk(self.program, index, shared) for index in pieces)

    def survey(self, rows: int) -> Survey:
        """The model's sites on so many random rows, with the outside ones at typical values."""
        return next(self.chunks(self.program.pieces(self.program.sample(rows), rows))).survey

    def nodes(
        self, index: Tensor, particles: int, sampling: Sampling = "stratified", blind: bool = False
    ) -> Iterator[Nodes]:
        """The marginal likelihood of the rows `index`, piece by piece. See `Nodes.of`."""
        for chunk in self.chunks(self.program.pieces(index, max(1, self.points // particles))):
            yield Nodes.of(chunk, self.guide, particles, sampling, blind)
