"""What `me.train` returns."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.results import Moments
from pyro_me.data import MAX_POINTS, choose, whole_number
from pyro_me.data.model_arguments import Labels
from pyro_me.guides.sites import plate_of
from pyro_me.infer import TraceGraph_DReG
from pyro_me.posterior.own_draws import global_draws
from pyro_me.report.export import export_model
from pyro_me.training.loop import History
from pyro_me.training.own.rows import EVERY, Index, OwnRows

CHUNK = 1024
PARTICLES = 128
PASSES = 8  # each has a draw of the global sites of its own


class Trained:
    """A user's model after `me.train`.

    Attributes:
        model: The model.
        guide: The trained guide.
        data: The model's arguments, as tensors.
        history: The loss (minus the bound) per row at each step.
        finished: `False` if training was interrupted.
        converged: Whether it finished and the loss had stopped falling.
        recovered: How many steps were not finite, and were skipped or rolled back.
        params: A copy of each `pyro.param` as training left it, by name.
    """

    def __init__(
        self, rows: OwnRows, guide: Callable[..., Any], history: History, labels: Labels
    ) -> None:
        self.model, self.guide, self.data = rows.model, guide, rows.data
        self.history, self.recovered = history.losses, history.recovered
        self.finished, self.converged = history.finished, history.converged
        store = pyro.get_param_store()
        self.params = {name: value.detach().cpu().numpy().copy() for name, value in store.items()}
        self._rows, self._store, self._labels = rows, store.get_state(), labels

    def __repr__(self) -> str:
        return (
            f"Trained(rows={self._rows.count}, steps={len(self.history)}, "
            f"finished={self.finished}, converged={self.converged})"
        )

    @contextmanager
    def _evaluating(self, seed: int) -> Iterator[None]:
        """With this result's own parameters, whatever has happened to Pyro's store since."""
        with isolated(seed), pyro.get_param_store().scope(self._store), torch.no_grad():
            yield

    def _names(self, local: bool) -> list[str]:
        survey = self._rows.survey
        plates = survey.row_frames()
        return [n for n, site in survey.latent().items() if (plate_of(site) in plates) == local]

    def draws(self, num_samples: int = 1000, *, seed: int = 0) -> dict[str, np.ndarray]:
        """Posterior draws of each global latent site, `(num_samples, *its shape)`."""
        count = whole_number("num_samples", num_samples, 1, MAX_POINTS)
        with self._evaluating(seed):
            values = global_draws(self._rows, self.guide, self._names(local=False), count)
        return {name: value.cpu().numpy() for name, value in values.items()}

    def true_values(self, name: str, *, seed: int = 0) -> Moments:
        """The posterior mean and sd of a per-row latent site, by importance weighting.

        Both are shaped like the site's value. For a Bernoulli site the mean is a probability.
        """
        site = self._rows.survey.sites[choose("name", name, self._names(local=True))]
        with self._evaluating(seed):
            rows = self._rows
            if plate_of(site) != rows.plate:
                rows = OwnRows(
                    self.model, self.data, rows.survey, amortised=False, plate=plate_of(site)
                )
            size = rows.size_near(CHUNK)
            particles = max(16, min(PARTICLES, PARTICLES * CHUNK // size))
            elbo = TraceGraph_DReG(particles, row_plate=rows.plate)
            # The last chunk wraps around, since a plate that subsamples takes only one size.
            positions = torch.arange(-(-rows.count // size) * size) % rows.count
            chunks = positions.split(size) if size < rows.count else [EVERY]
            parts = [self._moments(elbo, rows, name, index) for index in chunks]
        mean, sd = (torch.cat(p)[: rows.count].cpu().numpy() for p in zip(*parts, strict=True))
        return Moments(mean, sd)

    def to_arviz(
        self,
        *,
        response: str | Sequence[str] | None = None,
        draws: int = 500,
        max_rows: int = 2000,
        seed: int = 0,
    ) -> Any:
        """The result as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x); see `me.to_arviz`."""
        with self._evaluating(seed):
            options = draws, max_rows, seed
            return export_model(self.model, self.guide, self.data, self._labels, response, options)

    def _moments(
        self, elbo: TraceGraph_DReG, rows: OwnRows, name: str, index: Index
    ) -> tuple[Tensor, Tensor]:
        data, handler = rows.part(index)
        values, weights = [], []
        for _ in range(PASSES):
            with handler:
                particles = elbo.particles(self.model, self.guide, **data)
            site: Any = particles.model_trace.nodes[name]
            shape, event = particles.log_weights.shape, site["fn"].event_shape
            values.append(site["value"].double().reshape(*shape, *event))
            weight = particles.log_weights.double().softmax(0) / PASSES
            weights.append(weight.reshape(*shape, *[1] * len(event)))
        x, weight = torch.cat(values), torch.cat(weights)
        if weight.isnan().any():
            raise FloatingPointError(
                f"Some rows have no value of {name!r} that the model allows. Look for extreme "
                "values in the data."
            )
        mean = (weight * x).sum(0)
        sd = (weight * (x - mean).square()).sum(0).sqrt()
        seen = site["infer"].get("measurement")
        if seen is None or seen.law.exact is None:
            return mean, sd
        exact = seen.law.exact.expand_as(seen.w).reshape(mean.shape)
        return mean.where(~exact, seen.w.reshape(mean.shape)), sd.masked_fill(exact, 0.0)
