"""A model whose latent values cannot be integrated out, as one density of all that is unknown."""

from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from pyro_me.core.part import unannounced
from pyro_me.core.pyro_internals import is_in_markov
from pyro_me.core.tensors import flatten
from pyro_me.guides import mistakes
from pyro_me.guides.shared import split_sites
from pyro_me.guides.sites import Site, Values, is_discrete, plate_of, transform_of
from pyro_me.guides.survey import Survey, log_density
from pyro_me.marginal.batched import Substitute
from pyro_me.marginal.chunk import Unobserve
from pyro_me.marginal.program import Program, first_survey
from pyro_me.marginal.target import Target
from pyro_me.marginal.traced import LogDensity
from pyro_me.marginal.unknowns import Unknowns


class FreeSites:
    """The latent sites as one unconstrained vector, `origin`, in the manner of a `SharedGuide`."""

    def __init__(self, sites: Mapping[str, Site]) -> None:
        free = {name: transform_of(site).inv(site["value"]) for name, site in sites.items()}
        self.shapes = {name: value.shape for name, value in free.items()}
        self.origin = torch.cat([value.detach().reshape(-1) for value in free.values()])

    def centre(self) -> Tensor:
        return self.origin

    def split(self, flat: Tensor) -> Values:
        return split_sites(flat, self.shapes)


def _require_sampleable(survey: Survey) -> None:
    for name, site in survey.sites.items():
        if any(f.dim is not None and f.size != f.full_size for f in site["cond_indep_stack"]):
            raise ValueError(
                f"Site {name!r} is in a plate that subsamples, and NUTS needs all the rows at "
                "once. Leave subsample_size out."
            )
        if not site["is_observed"] and is_discrete(site):
            raise ValueError(
                f"Site {name!r} is discrete and not observed, and NUTS moves only continuous "
                "values. If it is data, pass its values. Otherwise sum it out, as "
                "dist.DiscreteHMM or dist.MixtureSameFamily does."
            )


class JointTarget(Target):
    """A `Target` with no guide, whose `sites` and `outside` hold every latent site.

    Args:
        model: A Pyro model.
        data: Its arguments.
        earlier: The state of the parameter store that the user had.

    Attributes:
        local: Those that have a value a row: by their plate, their length, or a loop around them.
        rows: The length of the longest argument.
    """

    sites: Any

    def __init__(
        self, model: Callable[..., Any], data: dict[str, Any], earlier: Mapping[str, Any]
    ) -> None:
        self.program = Program(model, data, "", 1, divisible=False, vectorized=False)
        self.guide, self.others = None, []  # type: ignore[assignment]
        self._run = self.program.call()
        with unannounced():
            _require_sampleable(first_survey(model, data, earlier))
            self.unknowns = Unknowns.of(model, self._run)
            survey = self.program.survey()
        self.outside = survey.latent()
        mistakes.check_supports(self.outside, self._run)
        self.sites = FreeSites(self.outside)
        self.tensors = [*self.unknowns.tensors, self.sites.origin]
        self.rows = max(
            (len(v) for v in data.values() if isinstance(v, Tensor) and v.dim()), default=1
        )
        frames = survey.row_frames()
        self.local = {
            name: plate_of(site)
            for name, site in self.outside.items()
            if plate_of(site) in frames
            or site["fn"].shape()[:1] == (self.rows,)
            or is_in_markov(site)
            or any(f.dim is None and f.size == self.rows for f in site["cond_indep_stack"])
        }

    @property
    def is_complete(self) -> bool:
        return True

    def survey(self, rows: int = 0) -> Survey:
        """Of all the rows, with the latent sites at their centre."""
        return self.at(self.shared()[0])

    def at(
        self, values: Values, changes: Values | None = None, redraw: Collection[str] = ()
    ) -> Survey:
        """The sites at these latent values, with some arguments changed or observations redrawn."""
        run = (
            replace(self.program, data=self.program.data | changes).call() if changes else self._run
        )
        return Survey(lambda site: values.get(site["name"])).of(
            Unobserve(redraw)(run) if redraw else run
        )

    def log_density(self, without: Collection[str] = ()) -> LogDensity:
        """The log joint density as a function of `flatten(tensors)`, less some sites' terms."""
        parameters = self.unknowns.tensors
        sizes = [tensor.numel() for tensor in self.tensors]
        kinds = [(tensor.shape, tensor.dtype) for tensor in self.tensors]

        def at(point: Tensor) -> Tensor:
            pairs = zip(point.split(sizes), kinds, strict=True)
            *values, free = (piece.view(shape).to(dtype) for piece, (shape, dtype) in pairs)
            with Substitute(parameters, values) if parameters else nullcontext():
                latent, log_jacobian = self.constrained(free)
                sites = self.at(latent).sites
                terms = [
                    log_density(s, True).double().sum()
                    for n, s in sites.items()
                    if n not in without
                ]
                return torch.stack(terms).sum() + log_jacobian - self.unknowns.penalty()

        return at

    def point(self) -> Tensor:
        """Where the tensors stand."""
        return flatten(self.tensors).detach()
