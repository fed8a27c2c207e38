"""`me.train`: the training loop for a model written by hand."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pyro
from torch import Tensor

from pyro_me.api.trained import Trained
from pyro_me.core.archive import PathLike
from pyro_me.core.checks import positive
from pyro_me.core.isolation import isolated
from pyro_me.data import MAX_PARTICLES, whole_number
from pyro_me.data.model_arguments import Labels, read_data, require_callable
from pyro_me.errors.base import ErrorLaw
from pyro_me.guides import AutoEncoder
from pyro_me.training import loop
from pyro_me.training.checkpoint import fingerprint
from pyro_me.training.own.learner import OwnLearner
from pyro_me.training.own.rows import OwnRows, first_look

ALL_AT_ONCE = 1024
BATCH = 512


def train(
    model: Callable[..., Any],
    data: Mapping[str, Any],
    *,
    guide: Callable[..., Any] | None = None,
    steps: int | None = None,
    particles: int = 16,
    batch_size: int | None = None,
    learning_rate: float = 0.01,
    seed: int = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
) -> Trained:
    """Train a Pyro model that has a plate of rows, by the importance-weighted bound.

    Every tensor that the model uses and that requires a gradient is trained in place, registered
    with Pyro or not. Each `pyro.param` starts from the initial value written in the model, whatever
    the parameter store holds, and is left in the store afterwards. Modules, and a guide that you
    pass, go on from the weights they have.

    Args:
        model: The model. It is called as `model(**data)`.
        data: Its arguments by name. Arrays, lists, Series and frames become tensors.
        guide: By default, `me.guides.AutoEncoder(model)`.
        steps: The number of updates. By default 500 to 4,000, by the size of the problem.
        particles: Draws of each row's latent values in a step.
        batch_size: Rows in a step. By default all, up to 1,024 of them, and 512 beyond that if the
            model's rows can be taken apart.
        learning_rate: Adam's peak learning rate.
        seed: Fixes every random number. The global generators are left as they were.
        progress: Whether to show a progress bar.
        checkpoint: A file to save to every few seconds, and to resume from if it exists.

    Returns:
        The trained model and guide, with `draws()` of the global sites and `true_values(name)`.
        After Ctrl-C it holds the best state so far, and `finished` is `False`.

    Example:
        >>> import pyro, pyro.distributions as dist, torch, pyro_me as me
        >>> def model(w, y):
        ...     slope = pyro.param("slope", torch.tensor(0.0))
        ...     with pyro.plate("rows", len(w)):
        ...         x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=0.2)
        ...         pyro.sample("y", dist.Normal(slope * x, 0.5), obs=y)
        >>> data = {"w": [-1.0, 0.0, 1.0, 2.0], "y": [-2.1, 0.1, 1.9, 4.2]}
        >>> result = me.train(model, data, steps=40, progress=False)
        >>> round(float(result.params["slope"]))
        2
    """
    require_callable("model", model)
    if guide is not None:
        require_callable("guide", guide)
    settings: dict[str, Any] = {
        "steps": None if steps is None else whole_number("steps", steps, 1, 10**8),
        "particles": whole_number("particles", particles, 1, MAX_PARTICLES),
        "learning_rate": positive("learning_rate", learning_rate),
    }
    store = pyro.get_param_store()
    with isolated(seed):
        guide = AutoEncoder(model) if guide is None else guide
        earlier = store.get_state()
        with store.scope() as learned:
            data, labels = read_data(model, data), Labels.of(data)
            survey = first_look(model, data, earlier)
            rows = OwnRows(model, data, survey, amortised=isinstance(guide, AutoEncoder))
            settings["batch_size"] = _batch_size(rows, batch_size)
            learner = OwnLearner(rows, guide, **settings)
            history = loop.run(
                learner,
                learner.steps,
                progress=progress,
                checkpoint=checkpoint,
                fingerprint="" if checkpoint is None else _fingerprint(rows, settings, seed),
            )
            result = Trained(rows, guide, history, labels)
        store.set_state(learned)
    if history.finished and not history.converged:
        warnings.warn(
            f"The loss may still have been falling after {learner.steps} steps. Give more steps, "
            "and standardise whatever goes into or comes out of a network.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def _batch_size(rows: OwnRows, asked: int | None) -> int:
    if asked is None:
        return rows.size_near(BATCH if rows.count > ALL_AT_ONCE else rows.count)
    wanted = min(whole_number("batch_size", asked, 1), rows.count)
    if rows.size_near(wanted) == wanted:
        return wanted
    if rows.own_batch:
        raise ValueError(
            f"batch_size={asked}, but the plate {rows.plate!r} already subsamples "
            f"{rows.own_batch} rows. Leave batch_size out."
        )
    raise ValueError(
        f"batch_size={asked} needs rows that can be taken apart: an AutoEncoder guide, a plate of "
        "size len(w), every per-row array in data, and no statistic across rows, such as w.mean(), "
        "inside the model. Otherwise leave batch_size out, or give the plate a subsample_size."
    )


def _fingerprint(rows: OwnRows, settings: dict[str, Any], seed: int) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, ErrorLaw):
            return [type(value).__name__, [plain(v) for v, _ in value.arguments().values()]]
        if isinstance(value, Tensor | str | int | float):
            return value
        return np.asarray(value) if hasattr(value, "__array__") else type(value).__name__

    try:
        source = inspect.getsource(getattr(rows.model, "forward", rows.model))
    except (OSError, TypeError):  # typed at a prompt, or a wrapped model
        source = ""
    # The sites reveal data that the model takes from outside its arguments.
    sites = [
        [name, type(site["fn"]).__name__, site["value"] if site["is_observed"] else None]
        + ([seen.law.sd(seen.w)] if (seen := site["infer"].get("measurement")) else [])
        for name, site in rows.survey.sites.items()
    ]
    data = {name: plain(rows.data[name]) for name in sorted(rows.data)}
    return fingerprint(source, sites, data, settings, int(seed))
