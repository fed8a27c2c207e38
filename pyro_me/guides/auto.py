"""A guide that builds itself from a model."""

from collections.abc import Callable
from typing import Any, Literal

import pyro
import torch
from torch import Tensor, nn

from pyro_me.core.checks import count
from pyro_me.core.part import Part
from pyro_me.guides import mistakes
from pyro_me.guides.resampling import resample
from pyro_me.guides.rows import RowGuide
from pyro_me.guides.shared import SharedGuide
from pyro_me.guides.sites import Site, plate_of, transform_of, typical_value
from pyro_me.guides.survey import Call, Survey

PROPOSALS = ("diagonal", "full", "mixture")


class AutoEncoder(Part):
    """An amortised guide for any model with a plate of rows, built on its first call.

    A network maps each row's observed values, error sizes and per-row tensor arguments to a
    proposal for that row's latent values. For a `true_value` the proposal starts at the
    regression-calibration posterior, for other sites at their prior. The global latent values
    share one full-covariance normal. Constrained sites are handled in unconstrained space.

    Called without a response that it was built with (`y=None`), the guide draws the latent values
    given the remaining data, so that `Predictive` predicts from w alone.

    Args:
        model: A Pyro model. The guide takes the same arguments, and runs it once on every call.
        proposal: The law of a row's continuous latent values: `"diagonal"`, `"full"` (correlated)
            or `"mixture"` (for several modes, as when f is not monotone).
        components: The number of normals in a mixture proposal.
        hidden: The width of the encoder's two hidden layers.

    Example:
        >>> import pyro, pyro.distributions as dist, torch, pyro_me as me
        >>> def model(w, y=None):
        ...     slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        ...     with pyro.plate("rows", len(w)):
        ...         x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=0.2)
        ...         pyro.sample("y", dist.Normal(slope * x, 0.5), obs=y)
        >>> guide = me.guides.AutoEncoder(model)
        >>> guide(torch.randn(5), torch.randn(5))["x"].shape
        torch.Size([5])
    """

    def __init__(
        self,
        model: Callable[..., Any],
        proposal: Literal["diagonal", "full", "mixture"] = "diagonal",
        *,
        components: int = 3,
        hidden: int = 32,
    ) -> None:
        super().__init__()
        if not callable(model):
            raise TypeError(f"model must be a Pyro model function, not {type(model).__name__}.")
        if proposal not in PROPOSALS:
            raise ValueError(f"proposal must be one of {PROPOSALS}, not {proposal!r}.")
        self._model = (model,)  # in a tuple, or a model that is a module would become ours
        self.proposal = proposal
        self.components, self.hidden = count("components", components), count("hidden", hidden)
        self.shared: SharedGuide | None = None
        self.encoders = nn.ModuleList()
        self._row_plates: list[str] = []
        self._latent: set[str] = set()
        self._observed: set[str] = set()

    def options(self) -> dict[str, Any]:
        return {"proposal": self.proposal, "components": self.components, "hidden": self.hidden}

    def __call__(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        if not self._latent:  # first, since there must be parameters to announce
            self._build(Call(self._model[0], args, kwargs))
        return super().__call__(*args, **kwargs)

    @torch.no_grad()
    def _build(self, call: Call) -> None:
        first = Survey(check=True).of(call)
        latent, frames = first.latent(), first.row_frames()
        if not latent:
            raise ValueError("The model has no latent site. Add one with me.true_value.")
        for site in first.sites.values():
            mistakes.check_role(site, frames, [frame.size for frame in frames.values()])
        # A small subsample says too little about the data's location and scale.
        repeats = max((min(f.full_size, 1000) // f.size for f in frames.values()), default=1)
        surveys = [first] + [Survey().of(call) for _ in range(min(repeats, 30) - 1)]
        encoders = []
        for plate, frame in frames.items():
            names = [name for name, site in latent.items() if plate_of(site) == plate]
            runs = [survey.inputs(frame, call) for survey in surveys]
            inputs = {key: torch.cat([run[key] for run in runs]) for key in runs[0]}
            sites = [{name: survey.sites[name] for name in names} for survey in surveys]
            encoders.append(RowGuide(sites, inputs, **self.options()))
        shared = {name: site for name, site in latent.items() if plate_of(site) not in frames}
        self.shared = SharedGuide(shared) if shared else None
        self.encoders.extend(encoders)
        self._row_plates, self._latent = list(frames), set(latent)
        self._observed = set(first.sites) - self._latent

    def _chooser(self) -> Callable[[Site], Tensor]:
        """Gives global sites their current centre, and other sites any value they can take."""
        centres = self.shared.split(self.shared.centre().detach()) if self.shared else {}

        def choose(site: Site) -> Tensor:
            if site["name"] in centres:
                return transform_of(site)(centres[site["name"]])
            return typical_value(site)

        return choose

    def _check(self, survey: Survey) -> None:
        latent = set(survey.latent())
        if changed := sorted((self._latent - latent) | (latent - self._latent - self._observed)):
            raise ValueError(
                f"The latent sites {changed} have come, gone or become observed since the guide "
                "was built. Make the guide's first call with the full training data, or make a "
                "new guide."
            )

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Sample every latent site, and return the values by name."""
        call, choose = Call(self._model[0], args, kwargs), self._chooser()
        with torch.no_grad():
            survey = Survey(choose).of(call)
            self._check(survey)
            frames = {
                frame.name: frame
                for name, site in survey.sites.items()
                if name in self._latent
                for frame in site["cond_indep_stack"]
            }
            plates = {
                name: pyro.plate(name, f.full_size, subsample=survey.indices[name], dim=f.dim)
                for name, f in frames.items()
            }
            taken = {name: plate.indices for name, plate in plates.items()}
            if not all(torch.equal(rows, survey.indices[name]) for name, rows in taken.items()):
                survey = Survey(choose, taken).of(call)  # an outer handler picked other rows
        values = self.shared(survey.sites, plates) if self.shared else {}
        for name, encoder in zip(self._row_plates, self.encoders, strict=True):
            assert isinstance(encoder, RowGuide)
            inputs = survey.inputs(frames[name], call)
            with plates[name]:
                if encoder.inputs.widths.keys() <= inputs.keys():
                    values |= encoder(survey.sites, inputs)
                else:
                    values |= resample(encoder, name, survey, call)
        return values
