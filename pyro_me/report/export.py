"""The export to ArviZ: its draws, its bounded size, and what it says of itself."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.isolation import isolated
from pyro_me.core.membership import Membership
from pyro_me.core.results import FitWarning
from pyro_me.data import choose, whole_number
from pyro_me.guides.sites import Values
from pyro_me.posterior.draws import Draws
from pyro_me.posterior.found import Posterior
from pyro_me.posterior.rows import FEW_PARTICLES, row_draws
from pyro_me.posterior.solution import Solution
from pyro_me.report.converter import ROW, Variable, convert

MAX_NUMBERS = 2**28  # 2 GB


def _diverging(posterior: Posterior, which: Tensor) -> np.ndarray:
    """Whether any trajectory diverged since the draw before, so that thinning hides none."""
    assert posterior.diverging is not None
    totals = posterior.diverging.cumsum(0)[which].cpu().numpy()
    return np.diff(totals, prepend=0) > 0


class Options(NamedTuple):
    """Those that every `to_arviz` takes, as the user gave them."""

    draws: Any
    max_rows: Any
    seed: Any
    by_unit: Any


class Export(ABC):
    """One export. A subclass gives its variables their names and units.

    Args:
        solution: The model and its posterior.
        options: The user's.
        size: The number of independent units.
        members: Their rows, if each is not one.
        unit: The name of their dimension, if so.

    Attributes:
        draws: The number of draws.
        kept: The positions of the units, in order. They depend only on the numbers of units and
            rows, `max_rows` and `seed`, so that fits to the same data can be compared.
        rows: The positions of their rows, unit by unit.
        notes: What to warn of, by the attribute that records it.
        response: The sites that are predicted.
        name: That of their log likelihood.
    """

    response: Sequence[str]
    name: str

    def __init__(
        self,
        solution: Solution,
        options: Options,
        size: int,
        members: Membership | None = None,
        unit: str = ROW,
    ) -> None:
        self.solution, self.unit, self.seed = solution, unit, whole_number("seed", options.seed)
        self.draws = whole_number("draws", options.draws, 1)
        self._averaged = members if choose("by_unit", options.by_unit, (True, False)) else None
        total = len(members.index) if members else size
        count = min(size, max(1, whole_number("max_rows", options.max_rows, 1) * size // total))
        self.kept = np.sort(np.random.default_rng(self.seed).choice(size, count, replace=False))
        self.rows = members.take(torch.tensor(self.kept))[0].cpu().numpy() if members else self.kept
        self.notes: dict[str, str] = {}
        self._chains, self._sizes = 1, (0, 0)
        self._attrs: dict[str, Any] = {"rows_fitted": total, "rows_kept": len(self.rows)}
        self._more: dict[str, list[Variable]] = {"posterior": [], "sample_stats": []}
        if count < size:
            self.notes["left_out"] = (
                f"The export holds a random {count:,} of the {size:,} {unit}s and leaves out the "
                f"other {size - count:,}, so az.loo sums over those {count:,}. The parameters "
                "still rest on all rows. Raise max_rows to keep more."
            )

    @abstractmethod
    def posterior(self, draws: Draws, found: dict[str, Values]) -> list[Variable]:
        """The shared unknowns and the rows' latent values. `found` is as `row_draws` gives it."""

    @abstractmethod
    def responses(self, found: dict[str, Values]) -> tuple[list[Variable], list[Variable]]:
        """Their predictive draws, and their observed values."""

    @abstractmethod
    def constants(self, found: dict[str, Values]) -> list[Variable]:
        """The rest of the data."""

    @abstractmethod
    def coords(self) -> Mapping[str, Any]:
        """Labels by dimension."""

    @abstractmethod
    def measures(self, drawn: Values) -> dict[str, np.ndarray]:
        """`log_likelihood`, `ess` and perhaps `log_density_w`, each `(draws, units)`."""

    def row_draws(self, draws: Draws) -> dict[str, Values]:
        """What the units that are kept give under each draw."""
        return row_draws(draws, self.response, torch.tensor(self.kept))

    def require_room(self, per_row: int, besides: int) -> None:
        """Refuse an export too large to hold, given how many numbers one draw has."""
        self._sizes = per_row, besides
        self._require_room(self.draws)

    def _require_room(self, draws: int) -> None:
        per_row, besides = self._sizes
        numbers = draws * (len(self.rows) * (per_row + 3) + besides)
        if numbers > MAX_NUMBERS:
            raise ValueError(
                f"{draws:,} draws of {len(self.rows):,} rows and {besides:,} other values "
                f"make {numbers:,} numbers, and the limit is {MAX_NUMBERS:,}. Lower draws or "
                "max_rows, or use a smaller grid."
            )

    def _draw(self) -> Draws:
        solution, posterior = self.solution, self.solution.drawn_from
        self._attrs["sampling"] = f"Posterior: {posterior.method}."
        if posterior.chains:
            which, self._chains = posterior.thinned(self.draws).flatten(), posterior.chains
            self._require_room(len(which))
            for name, values in posterior.hyperparameters.items():
                dims = (f"{name}_input",) * (values.dim() - 1)
                self._more["posterior"].append(Variable(name, dims, values[which].cpu().numpy()))
            self._more["sample_stats"].append(
                Variable("diverging", (), _diverging(posterior, which))
            )
        else:
            which = posterior.picked(self.draws)
            self._attrs["sampling"] += " The draws are in random order: R-hat does not apply."
        draws = solution.draws(which)
        if held := draws.held():
            self.notes["point_estimates"] = (
                f"The model has point estimates ({held:,} in all), which are the same in every "
                "draw. The draws leave out their uncertainty, and az.loo does not charge for them, "
                "so it flatters this model. Give them priors with pyro.sample, or compare by "
                "refitting."
            )
        return draws

    def _unit_means(self, variable: Variable, drawn: bool) -> Variable:
        """A response at the level of the log likelihood, if that was asked for."""
        if not (self._averaged and variable.dims[:1] == (ROW,)):
            return variable
        members = Membership(
            self._averaged.take(torch.tensor(self.kept))[1].index.cpu(), len(self.kept)
        )
        means = members.mean(torch.tensor(variable.values, dtype=torch.float64), int(drawn)).numpy()
        if variable.values.dtype.kind != "f":  # ArviZ 0.x breaks ties only among whole numbers
            means += np.random.default_rng([self.seed, drawn]).uniform(-1e-8, 1e-8, means.shape)
        return Variable(variable.name, (self.unit, *variable.dims[1:]), means)

    def run(self) -> Any:
        """The result in the container of the installed ArviZ, with a warning for each note."""
        with isolated(self.seed):
            draws = self._draw()
            found = self.row_draws(draws)
            posterior = self.posterior(draws, found)
        predictive, observed = self.responses(found)
        groups = {
            "posterior": posterior,
            "posterior_predictive": [self._unit_means(each, True) for each in predictive],
            "observed_data": [self._unit_means(each, False) for each in observed],
            "constant_data": self.constants(found),
        }
        return self._finish(groups, self.measures(found["measures"]))

    def _finish(self, groups: dict[str, list[Variable]], measures: Mapping[str, np.ndarray]) -> Any:
        if (lost := ~np.isfinite(measures["log_likelihood"]).all(0)).any():
            raise FloatingPointError(
                f"Under some draws of the parameters, the {self.unit}s at "
                f"{self.kept[lost][:5].tolist()} have no latent value that the model allows. Look "
                "for extreme values there."
            )
        if "ess" in measures and (poor := (np.median(measures["ess"], 0) < FEW_PARTICLES).sum()):
            self.notes["poor_weights"] = (
                f"{poor:,} of {len(self.kept):,} {self.unit}s have fewer than {FEW_PARTICLES} "
                "effective particles, so their true values and log likelihood are rough. Find them "
                "in sample_stats['particle_ess'], and look for outliers or train for longer."
            )
        for note in self.notes.values():
            warnings.warn(note, FitWarning, stacklevel=4)
        names = {"ess": "particle_ess", "log_density_w": "log_density_w"}
        made = {
            "log_likelihood": [Variable(self.name, (self.unit,), measures["log_likelihood"])],
            "sample_stats": [
                Variable(name, (self.unit,), measures[key])
                for key, name in names.items()
                if key in measures
            ],
        }
        groups = {
            name: [*each, *self._more.get(name, ())] for name, each in (groups | made).items()
        }
        return convert(groups, self.coords(), self._attrs | self.notes, self._chains)
