"""`me.to_arviz`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyro

from pyro_me.core.isolation import isolated
from pyro_me.core.part import unannounced
from pyro_me.core.pyro_internals import private_store
from pyro_me.data.model_arguments import Labels, read_data, require_callable
from pyro_me.guides import AutoEncoder
from pyro_me.marginal.program import Program, Tied
from pyro_me.marginal.structure import mark_readings, require_independent
from pyro_me.marginal.target import Target
from pyro_me.posterior.solution import Solution
from pyro_me.report.export import Options
from pyro_me.report.model_export import ModelExport


def to_arviz(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    data: Mapping[str, Any],
    *,
    response: str | Sequence[str] | None = None,
    draws: int = 500,
    max_rows: int = 2000,
    seed: int = 0,
    by_unit: bool = False,
) -> Any:
    """A trained model and guide as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x).

    Global sites are drawn from the guide. Under each such draw, a row's latent values are drawn by
    importance resampling, and integrated out of its log likelihood. Parameters are read from
    Pyro's store and the modules as they stand, and are held fixed.

    Args:
        model: A Pyro model with a plate of rows at `dim=-1`. It is called as `model(**data)`.
        guide: Its guide, however it was trained.
        data: The model's arguments by name, as for `me.train`.
        response: The observed site or sites to predict; the log likelihood is of these, given the
            row's other observed sites. By default all but the readings.
        draws: The number of independent posterior draws.
        max_rows: With more rows than this, a random sample of them is kept.
        seed: The same seed gives the same draws.
        by_unit: Where rows come in units, give each unit's mean of the response in place of its
            rows, in the data and in the predictive draws. `az.loo_pit` needs that.
    """
    require_callable("model", model)
    require_callable("guide", guide)
    state = pyro.get_param_store().get_state()
    with isolated(seed), private_store(state), unannounced():
        try:
            program = Program.inspect(model, read_data(model, data), state)
            require_independent(program)
        except Tied as cause:
            raise ValueError(
                f"{cause} So no row's latent values can be integrated out of its log likelihood. "
                "Use me.train(model, data).to_arviz(), which samples such a model whole."
            ) from None
        if isinstance(guide, AutoEncoder) and not guide.layout:
            guide(**program.data)
        mark_readings([program], guide)
        solution = Solution(Target(program, guide), seed, hold_parameters=True)
        options = Options(draws, max_rows, seed, by_unit)
        return ModelExport(solution, options, Labels.of(data), response).run()
