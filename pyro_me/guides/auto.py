"""A guide that builds itself from a model."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, Literal

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.runtime import get_plates
from torch import Tensor, nn

from pyro_me.core.checks import count
from pyro_me.core.part import Part, unannounced
from pyro_me.core.pyro_internals import is_scaled
from pyro_me.guides import mistakes
from pyro_me.guides.proposal import Sampling
from pyro_me.guides.readings import MarkReadings, Readings
from pyro_me.guides.resampling import Candidates
from pyro_me.guides.rows import Layout, RowGuide, layout_of
from pyro_me.guides.shared import SharedGuide
from pyro_me.guides.sites import Site, Values, like, plate_of, transform_of, typical_value
from pyro_me.guides.survey import ModelCall, Survey, by_row, log_density, row_weights
from pyro_me.infer.nesting import Nesting

PROPOSALS = ("diagonal", "full", "mixture")
WIDEST = 1.5  # the most by which an untrained encoder's start is widened
CANDIDATES = 128  # for each row whose response is unknown


def _marking(
    nested: dict[str, list[str]], readings: Readings, run: Callable[[], Any]
) -> Callable[[], Any]:
    """The run, with these sites marked as nested in their plates, and these as readings."""
    run = MarkReadings(readings)(run) if readings else run
    for plate, names in nested.items():
        run = Nesting(plate, names)(run)
    return run


class AutoEncoder(Part):
    """An amortised guide for any model with a plate of rows, built on its first call.

    A network maps each row's observed values, error sizes and per-row tensor arguments to a
    proposal for that row's latent values. For a `true_value` the proposal starts at the
    regression-calibration posterior, for other sites at their prior. The global latent values
    share one full-covariance normal, in unconstrained space. A true value with more than eight
    columns and normal errors starts at p(x | w, z), and is moved in eight directions only.

    Called without a response that it was built with (`y=None`), the guide draws the latent values
    given the remaining data, so that `Predictive` predicts from w alone.

    Args:
        model: A Pyro model. The guide takes the same arguments, and runs it once on every call.
        proposal: The law of a row's continuous latent values: `"diagonal"`, `"full"` (correlated)
            or `"mixture"` (for several modes, as when f is not monotone).
        components: The number of normals in a mixture proposal.
        hidden: The width of the encoder's two hidden layers.

    Attributes:
        sampling: `"stratified"` spreads each row's particles evenly. That tightens the bound and
            keeps the model's gradient unbiased for it, but DReG's gradient for the guide assumes
            `"independent"` particles and is otherwise slightly biased.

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
        self.sampling: Sampling = "independent"
        self.layout: Layout = {}
        self.readings: Readings = {}  # those to be built with, which `me.train` finds
        self.shared: SharedGuide | None = None
        self.encoders = nn.ModuleList()

    @classmethod
    def default(cls, model: Callable[..., Any]) -> "AutoEncoder":
        """The guide that `me.fit` and `me.train` make."""
        guide = cls(model, "full")
        guide.sampling = "stratified"
        return guide

    def options(self) -> dict[str, Any]:
        return {"proposal": self.proposal, "components": self.components, "hidden": self.hidden}

    def __call__(self, *args: Any, **kwargs: Any) -> Values:
        if not self.layout:  # first, since there must be parameters to announce
            self.build(ModelCall(self._model[0], args, kwargs))
        return super().__call__(*args, **kwargs)

    def assemble(self, layout: Layout) -> None:
        """Make the untrained networks of a `layout`, which with `state_dict` rebuilds the guide."""
        self.layout = layout
        self.shared = SharedGuide(layout["shared"]) if layout["shared"] else None
        plates = layout["plates"].values()
        self.encoders = nn.ModuleList(RowGuide(each, **self.options()) for each in plates)

    @property
    def is_trained(self) -> bool:
        """Whether the encoders have moved from their starts."""
        return any(self.encoder(plate).is_trained for plate in self.layout.get("plates", ()))

    def encoder(self, plate: Any) -> Any:
        """The `RowGuide` of a plate."""
        return self.encoders[list(self.layout["plates"]).index(plate)]

    @torch.no_grad()
    def build(self, call: ModelCall) -> None:
        """Take the sites, the sizes and the starts from a call with the training data."""
        with unannounced():
            first = Survey(check=True).of(call)
        if not (latent := first.latent()):
            raise ValueError("The model has no latent site. Add one with me.true_value.")
        frames, plates = first.row_frames(), {}
        for site in first.sites.values():
            mistakes.check_role(site, frames, [frame.size for frame in frames.values()])
        with unannounced():
            nested = {plate: names for plate in frames if (names := first.nested(plate, call))}
            if nested or self.readings:
                first = Survey().of(_marking(nested, self.readings, call))
                latent = first.latent()
        for plate, frame in frames.items():
            local = {name: site for name, site in latent.items() if plate_of(site) == plate}
            plates[plate] = layout_of(local, first.inputs(frame, call))
        shared = {name: site for name, site in latent.items() if plate_of(site) not in frames}
        shapes = {
            n: list(transform_of(s).inverse_shape(s["fn"].shape())) for n, s in shared.items()
        }
        observed = [name for name in first.sites if name not in latent]
        self.assemble(
            {"plates": plates, "shared": shapes, "latent": [*latent], "observed": observed}
            | ({"nested": nested} if nested else {})
            | ({"readings": self.readings} if self.readings else {})
        )
        for site in latent.values():
            if plate_of(site) in frames:
                self.encoder(plate_of(site)).to(like(site))
        if self.shared:
            mistakes.check_supports(shared, call)
            self.shared.prepare(shared)
        self.recalibrate(call)

    @torch.no_grad()
    def recalibrate(self, call: ModelCall) -> None:
        """Fit the starts and the inputs' units to the data, with the global sites as they stand."""
        with unannounced():
            surveys = [self._survey(call)]
            frames = surveys[0].row_frames()
            # A small subsample says too little about the data's location and scale.
            repeats = max((min(f.full_size, 1000) // f.size for f in frames.values()), default=1)
            surveys += [self._survey(call) for _ in range(min(repeats, 30) - 1)]
        for plate, frame in frames.items():
            runs = [survey.inputs(frame, call) for survey in surveys]
            self.encoder(plate).inputs.prepare(
                {k: torch.cat([r[k] for r in runs]) for k in runs[0]}
            )
            self.encoder(plate).calibrate([survey.sites for survey in surveys])

    def _survey(self, call: ModelCall, indices: Values | None = None) -> Survey:
        marks = self.layout.get("nested", {}), self.layout.get("readings", {})
        return Survey(self._choose, indices).of(_marking(*marks, call))

    def _choose(self, site: Site) -> Tensor:
        """Gives global sites their current centre, and other sites any value they can take."""
        if self.shared and site["name"] in self.shared.shapes:
            return transform_of(site)(self.shared.split(self.shared.centre())[site["name"]])
        return typical_value(site)

    def _check(self, survey: Survey) -> None:
        latent, known = set(survey.latent()), set(self.layout["latent"])
        if changed := sorted((known - latent) | (latent - known - set(self.layout["observed"]))):
            raise ValueError(
                f"The latent sites {changed} have come, gone or become observed since the guide "
                "was built. Make the guide's first call with the full training data, or make a "
                "new guide."
            )

    def forward(self, *args: Any, **kwargs: Any) -> Values:
        """Sample every latent site, and return the values by name."""
        call = ModelCall(self._model[0], args, kwargs)
        with torch.no_grad():
            survey = self._survey(call)
            self._check(survey)
            latent = (survey.sites[name] for name in self.layout["latent"])
            frames = {frame.name: frame for site in latent for frame in site["cond_indep_stack"]}
            plates = {
                name: pyro.plate(name, f.full_size, subsample=survey.indices[name], dim=f.dim)
                for name, f in frames.items()
            }
            taken = {name: plate.indices for name, plate in plates.items()}
            if not all(torch.equal(rows, survey.indices[name]) for name, rows in taken.items()):
                survey = self._survey(call, taken)  # an outer handler picked other rows
        shared = self.shared(survey.sites, plates) if self.shared else {}
        values = dict(shared)
        for plate in self.layout["plates"]:
            encoder, inputs = self.encoder(plate), survey.inputs(frames[plate], call)
            # A row that counts several times does so here too, unless the caller sees to that.
            weights = None if is_scaled() else row_weights(survey.sites, plate)
            with (
                plates[plate],
                nullcontext() if weights is None else pyro.poutine.scale(scale=weights),
            ):
                if encoder.inputs.widths.keys() <= inputs.keys():
                    values |= encoder(survey.sites, inputs, self.sampling)
                else:
                    values |= self._resample(plate, survey, call, shared)
        return values

    @torch.no_grad()
    def propose(
        self, plate: str, survey: Survey, call: ModelCall | None, particles: int, sampling: Sampling
    ) -> tuple[Values, Tensor]:
        """Particles of a plate's latent sites, `(particles, rows, ...)`, and their log density.

        `survey` is of `call`. With None for that, they come from the starts, blind to y.
        """
        encoder, frame = self.encoder(plate), survey.row_frames()[plate]
        trained, widening = self.is_trained, 1.0
        inputs = None if call is None else survey.inputs(frame, call) if trained else {}
        if not trained and (d := sum(encoder.continuous.values())):
            # Evenly spread particles are a quadrature, which gains by reaching into the tails.
            widening = min(max((particles ** (1 / d) / 3) ** 0.35, 1.0), WIDEST)

        def draw() -> None:
            with pyro.plate("_particles", particles, dim=-2), pyro.plate("_rows", frame.size):
                encoder(survey.sites, inputs, sampling, widening)

        sites = Survey(lambda site: None).of(draw).sites
        log_q = by_row([log_density(site) for site in sites.values()])
        return {name: site["value"] for name, site in sites.items()}, log_q

    @torch.no_grad()
    def _resample(self, plate: str, survey: Survey, call: ModelCall, shared: Values) -> Values:
        """The latent values of rows that lack a response, given this draw of the global sites.

        The encoder was trained on complete rows, and a made-up response would bias it.
        """
        sizes = {frame.dim: frame.size for frame in get_plates() if frame.dim is not None}
        shape = torch.Size(sizes.get(dim, 1) for dim in range(min(sizes), -1))
        draws = {
            name: v.reshape(-1, *survey.sites[name]["fn"].shape()) for name, v in shared.items()
        }
        run = _marking({}, self.layout.get("readings", {}), call)
        proposed = self.propose(plate, survey, None, CANDIDATES, "stratified")
        with pyro.validation_enabled(False):  # a candidate may be one that the model rules out
            drawn = Candidates(plate, survey, run, *proposed).resampled(draws, shape.numel())
        return {
            name: pyro.sample(
                name,
                dist.Delta(values.reshape(shape + values.shape[1:]), event_dim=values.dim() - 2),
            )
            for name, values in drawn.items()
        }
