"""The latent values of rows that lack a response, drawn under each draw of the global sites."""

from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from pyro_me.guides.readings import centres, movable
from pyro_me.guides.sites import Site, Values, plate_of
from pyro_me.guides.survey import Survey, by_row, log_density, row_weights
from pyro_me.infer.nesting import members_of

AT_ONCE = 2**20  # candidates times draws times rows, in one run of the model


class Candidates:
    """Sampling-importance-resampling of a plate's latent values, given the data that there are.

    Args:
        plate: Its name.
        survey: Of `run`, with the global sites at their centre.
        run: The model on the rows.
        values: The candidates by site, `(candidates, rows, ...)`.
        log_q: Their log density, `(candidates, rows)`.
    """

    def __init__(
        self, plate: str, survey: Survey, run: Callable[[], Any], values: Values, log_q: Tensor
    ) -> None:
        self.plate, self.survey, self.run = plate, survey, run
        self.values, self.log_q = values, log_q
        names = [name for name in movable(survey.sites) if name in values]
        self._centres = centres(survey.sites, names)

    def _sites(self, fixed: Values, varied: Values, count: int) -> dict[str, Site]:
        """A run on `count` draws, whose `varied` values are `(count, ...)`."""

        def choose(site: Site) -> Tensor:
            if (name := site["name"]) in varied:
                return varied[name].reshape(site["fn"].shape())
            return fixed[name] if name in fixed else self.survey.sites[name]["value"]

        return self.survey.again(self.run, count, choose)

    def _weighed(self, shared: Values, draws: int) -> tuple[Values, Tensor]:
        """The candidates under these draws, and their log weights, `(draws, candidates, rows)`.

        They move with the readings' centre, as under an unknown zero point they must.
        """
        count, rows = self.log_q.shape
        if draws > 1 and rows in (draws, draws * count):  # a plate so large would be taken for rows
            values, log_weights = self._weighed(
                {name: torch.cat([each, each[:1]]) for name, each in shared.items()}, draws + 1
            )
            return {name: each[:draws] for name, each in values.items()}, log_weights[:draws]
        # One draw is given as it is, since a model need not take its global sites in a batch.
        fixed, varied = ({n: v[0] for n, v in shared.items()}, {}) if draws == 1 else ({}, shared)
        values = {name: each.expand(draws, *each.shape) for name, each in self.values.items()}
        if self._centres:
            moved = centres(self._sites(fixed, varied, draws), list(self._centres))
            values |= {n: values[n] + (moved[n] - self._centres[n])[:, None] for n in moved}
        varied = {name: each.repeat_interleave(count, 0) for name, each in varied.items()}
        varied |= {name: each.flatten(0, 1) for name, each in values.items()}
        terms = []
        for name, site in self._sites(fixed, varied, draws * count).items():
            members = members_of(self.survey.sites[name], self.plate)
            inside = members or plate_of(site) == self.plate
            if inside and (site["is_observed"] or name in values):
                terms.append(members.sum(log_density(site)) if members else log_density(site))
        total = by_row(terms)
        if (times := row_weights(self.survey.sites, self.plate)) is not None:
            total = total / times.where(times > 0, 1.0)  # counting twice makes a row no surer
        return values, total.view(draws, count, rows) - self.log_q

    def resampled(self, shared: Values, draws: int) -> Values:
        """A value for each of these `(draws, ...)` of the global sites, `(draws, rows, ...)`."""

        def weighed(some: Tensor) -> tuple[Values, Tensor]:
            return self._weighed({name: each[some] for name, each in shared.items()}, len(some))

        def picked(values: Values, log_weights: Tensor, repeats: int = 1) -> Values:
            choice = dist.Categorical(logits=log_weights.mT).sample((repeats,))
            draw, row = (torch.arange(size, device=choice.device) for size in choice.shape[1:])
            return {n: each[draw[:, None], choice, row].flatten(0, 1) for n, each in values.items()}

        every = torch.arange(draws)
        first = weighed(every[:1])
        if draws == 1 or torch.equal(first[1], weighed(every[-1:])[1]):  # no global bears on them
            return picked(*first, draws)
        size = max(2, AT_ONCE // self.log_q.numel())
        parts = [picked(*weighed(some)) for some in every.split(size)]
        return {name: torch.cat([part[name] for part in parts]) for name in self.values}
