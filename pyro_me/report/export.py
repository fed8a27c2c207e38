"""The export to ArviZ: its draws, its bounded size, and what it says of itself."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_me.core.membership import Membership
from pyro_me.core.results import FitWarning
from pyro_me.data import whole_number
from pyro_me.guides.sites import Values
from pyro_me.posterior.draws import Draws
from pyro_me.posterior.found import Posterior
from pyro_me.posterior.rows import row_draws
from pyro_me.posterior.solution import Solution
from pyro_me.report.converter import ROW, Variable, convert

MAX_NUMBERS = 2**28  # 2 GB
# With fewer effective particles than this, a row's draws and its integral are rough.
FEW_PARTICLES = 5


def _diverging(posterior: Posterior, which: Tensor) -> np.ndarray:
    """Whether any trajectory diverged since the draw before, so that thinning hides none."""
    assert posterior.diverging is not None
    totals = posterior.diverging.cumsum(0)[which].cpu().numpy()
    return np.diff(totals, prepend=0) > 0


class Export:
    """The checked options of one export, and the rows that it keeps.

    Args:
        size: The number of independent units.
        members: Their rows, if each is not one.
        unit: The name of their dimension, if so.

    Attributes:
        draws: The number of draws.
        kept: The positions of the units, in order. They depend only on the numbers of units and
            rows, `max_rows` and `seed`, so that fits to the same data can be compared.
        rows: The positions of their rows, unit by unit.
        notes: What to warn of, by the attribute that records it.
    """

    def __init__(
        self,
        size: int,
        draws: Any,
        max_rows: Any,
        seed: Any,
        members: Membership | None = None,
        unit: str = ROW,
    ) -> None:
        self.unit, self.seed = unit, whole_number("seed", seed)
        self.draws = whole_number("draws", draws, 1)
        total = len(members.index) if members else size
        count = min(size, max(1, whole_number("max_rows", max_rows, 1) * size // total))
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

    def draw(self, solution: Solution, response: Sequence[str]) -> tuple[Draws, dict[str, Values]]:
        """The shared unknowns' draws, and the `row_draws` that go with them."""
        posterior = solution.drawn_from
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
        return draws, row_draws(draws, response, torch.tensor(self.kept))

    def finish(
        self,
        groups: Mapping[str, Sequence[Variable]],
        coords: Mapping[str, Any],
        response: str,
        measures: Mapping[str, np.ndarray],
    ) -> Any:
        """Add the log likelihood and the sample statistics, warn, and convert.

        Args:
            groups: The other groups.
            coords: Labels by dimension.
            response: The name of the log likelihood.
            measures: `log_likelihood`, `ess` and perhaps `log_density_w`, each `(draws, rows)`.
        """
        if (lost := ~np.isfinite(measures["log_likelihood"]).all(0)).any():
            raise FloatingPointError(
                f"Under some draws of the parameters, the {self.unit}s at "
                f"{self.kept[lost][:5].tolist()} have no latent value that the model allows. Look "
                "for extreme values there."
            )
        if poor := int((np.median(measures["ess"], 0) < FEW_PARTICLES).sum()):
            self.notes["poor_weights"] = (
                f"{poor:,} of {len(self.kept):,} {self.unit}s have fewer than {FEW_PARTICLES} "
                "effective particles, so their true values and log likelihood are rough. Find them "
                "in sample_stats['particle_ess'], and look for outliers or train for longer."
            )
        for note in self.notes.values():
            warnings.warn(note, FitWarning, stacklevel=4)
        names = {"ess": "particle_ess", "log_density_w": "log_density_w"}
        made = {
            "log_likelihood": [Variable(response, (self.unit,), measures["log_likelihood"])],
            "sample_stats": [
                Variable(name, (self.unit,), measures[key])
                for key, name in names.items()
                if key in measures
            ],
        }
        groups = {
            name: [*each, *self._more.get(name, ())] for name, each in (dict(groups) | made).items()
        }
        return convert(groups, coords, self._attrs | self.notes, self._chains)
