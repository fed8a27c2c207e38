"""`me.train`: the training loop for a model written by hand."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pyro

from pyro_me.api.trained import Trained
from pyro_me.core.archive import PathLike
from pyro_me.core.checks import positive
from pyro_me.core.isolation import isolated
from pyro_me.core.part import unannounced
from pyro_me.core.pyro_internals import private_store
from pyro_me.core.results import TrainingWarning
from pyro_me.core.tensors import flatten
from pyro_me.data.model_arguments import Labels, read_data, require_callable
from pyro_me.guides import AutoEncoder
from pyro_me.marginal.program import Program, Tied
from pyro_me.marginal.slopes import wide_guides
from pyro_me.marginal.structure import examine, network_weights
from pyro_me.marginal.target import Target
from pyro_me.networks.base import DEEP
from pyro_me.posterior.joint import sample_whole
from pyro_me.posterior.methods import Request, require_sampleable
from pyro_me.posterior.result import ModelResult
from pyro_me.training import engine
from pyro_me.training.encoder import train_encoder
from pyro_me.training.plan import Plan

NETWORK = "The posterior of a network's weights is too far from a normal for the usual route."


def train(
    model: Callable[..., Any],
    data: Mapping[str, Any],
    *,
    guide: Callable[..., Any] | None = None,
    posterior: str = "auto",
    jobs: int | None = None,
    steps: int | None = None,
    particles: int | None = None,
    batch_size: int | None = None,
    learning_rate: float = 0.01,
    seed: int = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
) -> Trained:
    """Train a Pyro model that has a plate of rows, with each row's latent values integrated out.

    Where the rows are not independent, as in a series, Pyro's NUTS samples the whole model instead.

    Every tensor that the model uses and that requires a gradient is trained in place, registered
    with Pyro or not. Each `pyro.param` starts from the initial value written in the model, whatever
    the parameter store holds, and is left in the store afterwards. A fresh module of ours takes
    its units and its start from the data. Other modules, and a guide that you pass, go on from the
    weights they have.

    Args:
        model: The model. It is called as `model(**data)`.
        data: Its arguments by name. Arrays, lists, Series and frames become tensors.
        guide: By default, `me.guides.AutoEncoder(model, "full")` with stratified particles.
        posterior: `"auto"` checks a normal approximation, and corrects it or samples within a
            budget; `"laplace"` is that approximation alone; `"sampled"` runs chains until they mix.
        jobs: The number of workers that share those chains, and the rows of a fit to hundreds of
            thousands; -1 is one a core.
        steps: The most steps of Newton's method, or of Adam where there is a network or a guide of
            another kind. Training stops sooner once it has converged. For NUTS, the most
            iterations of a chain.
        particles: The fewest values of each row's latent sites that they are integrated over; for
            Adam, the draws in a step.
        batch_size: The most rows in one run of the model, or units if rows share their latent
            values. For Adam that is the minibatch, by default of a few hundred.
        learning_rate: Adam's peak learning rate for a network. Its other rates are in proportion.
        seed: Fixes every random number. The global generators are left as they were.
        progress: Whether to show a progress bar.
        checkpoint: A file to save to every few seconds, and to resume from if it exists.

    Returns:
        The trained model and guide, with their posterior.
        After Ctrl-C it holds the best state so far, and `finished` is `False`.

    Example:
        >>> import pyro, pyro.distributions as dist, torch, pyro_me as me
        >>> def model(w, y):
        ...     slope = pyro.param("slope", torch.tensor(0.0))
        ...     with pyro.plate("rows", len(w)):
        ...         x = me.true_value("x", w, prior=dist.Normal(0.0, 1.0), error=0.2)
        ...         pyro.sample("y", dist.Normal(slope * x, 0.5), obs=y)
        >>> data = {"w": [-1.0, 0.0, 1.0, 2.0], "y": [-2.1, 0.1, 1.9, 4.2]}
        >>> result = me.train(model, data, progress=False)
        >>> round(float(result.params["slope"]))
        2
    """
    require_callable("model", model)
    if guide is not None:
        require_callable("guide", guide)
    learning_rate, earlier = (
        positive("learning_rate", learning_rate),
        pyro.get_param_store().get_state(),
    )
    request = Request.read(posterior, progress, jobs)
    with isolated(seed), private_store() as store, unannounced():
        arguments, own = read_data(model, data), guide
        guide = AutoEncoder.default(model) if guide is None else guide
        known: dict[str, Any] = {"labels": Labels.of(data), "seed": seed}
        try:
            program: Program | Tied = examine(model, arguments, earlier, guide)
            normal = posterior == "laplace" or own is not None
            if not normal and isinstance(program, Program) and network_weights(program):
                program = Tied(NETWORK, program)
        except Tied as tied:
            program = tied
        if isinstance(program, Tied):
            unused: dict[str, Any] = {
                "guide": own,
                "particles": particles,
                "batch_size": batch_size,
            }
            unused |= {"checkpoint": checkpoint, "jobs": jobs}
            unused |= {"posterior": posterior if posterior == "laplace" else None}
            notes = _unused(program, [name for name, value in unused.items() if value is not None])
            found: ModelResult = sample_whole(
                model, arguments, earlier, program, request, steps, notes=notes, **known
            )
        else:
            # Another guide may hold parameters for each row.
            program.divisible &= isinstance(guide, AutoEncoder)
            run = engine.train(
                program,
                guide,
                partial(_plan, request, steps, particles, batch_size),
                learning_rate=learning_rate,
                progress=progress,
                checkpoint=checkpoint,
                settings=int(seed),
                jobs=request.jobs,
            )
            known |= {"history": run.history, "plan": run.plan, "notes": run.notes}
            found = ModelResult(target=run.target, guide=guide, **known)
            found.settle(request, run)
            untrained = isinstance(own, AutoEncoder) and not engine.needs_adam(run.target)
            if untrained and run.history.finished:
                train_encoder(run.target)
        result = Trained(found)
        state = store.get_state()
    pyro.get_param_store().set_state(state)
    result._warn(TrainingWarning)
    return result


def _unused(tied: Tied, names: list[str]) -> tuple[str, ...]:
    note = f"{tied} So NUTS sampled the whole model, and made no use of {', '.join(names)}."
    return (note,) if names else ()


def _plan(request: Request, steps: Any, particles: Any, batch_size: Any, target: Target) -> Plan:
    """The sizes of the run, with whichever the user gave."""
    program, unknowns, rows = target.program, target.unknowns, target.program.count
    if request.method == "sampled":
        require_sampleable(target)
    usual = Plan.for_newton(rows)
    if engine.needs_adam(target):
        functions = [*unknowns.bases, *unknowns.networks]
        wide = bool(wide_guides(target))
        usual = Plan.for_adam(program.rows, functions, len(flatten(target.plain)), wide)
        usual = usual.for_units(program.ragged.members.sizes) if program.ragged else usual
    if unknowns.layers or not isinstance(target.guide, AutoEncoder):
        usual = replace(usual, easy=max(usual.easy, DEEP.steps))
    size = program.size_near(usual.batch_size) if batch_size is None else batch_size
    return _possible(usual.given(rows, steps, particles, size), program)


def _possible(plan: Plan, program: Program) -> Plan:
    """The plan, unless the model cannot be run on batches of its size."""
    if program.size_near(plan.batch_size) == plan.batch_size:
        return plan
    if program.own_batch:
        raise ValueError(
            f"batch_size={plan.batch_size}, but the plate {program.plate!r} already subsamples "
            f"{program.own_batch} rows. Leave batch_size out."
        )
    raise ValueError(
        f"batch_size={plan.batch_size} needs rows that can be taken apart: an AutoEncoder guide, a "
        "plate of size len(w), every per-row array in data, and no statistic across rows, such as "
        "w.mean(), inside the model. Otherwise leave batch_size out, or give the plate a "
        "subsample_size."
    )
