"""What `me.train` returns."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pyro
import torch
from torch import Tensor, nn

from pyro_me.api.base import BaseResult
from pyro_me.checks.battery import quantile_residuals
from pyro_me.core.archive import PathLike
from pyro_me.core.isolation import isolated
from pyro_me.core.part import unannounced
from pyro_me.core.pyro_internals import private_store
from pyro_me.core.results import Band, Contrast, Moments, central, warn_if_far
from pyro_me.core.tensors import Snapshot
from pyro_me.data import MAX_POINTS, choose, fraction, read_cells, whole_number
from pyro_me.marginal.program import Program
from pyro_me.marginal.target import Target
from pyro_me.posterior import bands, derived, joint_prediction, prediction, rows
from pyro_me.posterior.draws import Draws
from pyro_me.posterior.joint import JointResult
from pyro_me.posterior.result import ModelResult
from pyro_me.report.export import Options
from pyro_me.report.model_export import ModelExport
from pyro_me.report.model_parameters import parameters
from pyro_me.report.of_joint import JointExport, JointReport
from pyro_me.report.of_model import ModelReport
from pyro_me.report.summary import Summary
from pyro_me.storage import files, models

PASSES = 32  # draws of the shared unknowns behind `true_values`


class Trained(BaseResult[ModelResult]):
    """A user's model after `me.train`.

    Its methods use the parameters as training left them, whatever has happened to the modules or
    to Pyro's store since. A `deepcopy` shares the model, its modules and the guide.

    Attributes:
        model: The model.
        data: The model's arguments, as tensors.
        history: The loss (minus the log posterior, or the bound) per row at each step.
        recovered: How many steps were not finite, and were skipped or rolled back.
        params: A copy of each `pyro.param` as training left it, by name.
    """

    def __init__(self, result: ModelResult) -> None:
        super().__init__(result)
        target, history, store = result.target, result.history, pyro.get_param_store()
        self.model, self.data = target.program.model, target.program.data
        self.history, self.recovered = history.losses, history.recovered
        named = parameters(target).items()
        self.params = {name: value.detach().cpu().numpy().copy() for name, value in named}
        self._store = store.get_state()
        modules = [*target.unknowns.modules, target.guide]
        tensors = [*target.unknowns.tensors, *self._store["params"].values()]
        self._snapshot = Snapshot([m for m in modules if isinstance(m, nn.Module)], tensors)

    def __repr__(self) -> str:
        return (
            f"Trained(rows={self._rows}, steps={len(self.history)}, "
            f"finished={self.finished}, converged={self.converged})"
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> "Trained":
        # A model that is a function cannot be copied, nor so can what it refers to.
        target, snapshot = self._target, self._snapshot
        shared = [
            self.model,
            target.guide,
            self._store,
            *(each.outside for each in (target, *target.others)),
            snapshot,
            *snapshot.objects(),
        ]
        twin = object.__new__(Trained)
        vars(twin).update(deepcopy(vars(self), {id(each): each for each in shared}))
        return twin

    @cached_property
    def guide(self) -> Any:
        """The guide. The default one's encoder is trained by DReG when it is first asked for."""
        with self._evaluating():
            return self._state.encoder

    @property
    def _target(self) -> Target:
        return self._state.target

    @property
    def _report(self) -> ModelReport:
        state = self._state
        return JointReport(state) if isinstance(state, JointResult) else ModelReport(state)

    @property
    def _rows(self) -> int:
        state = self._state
        return state.target.rows if isinstance(state, JointResult) else state.target.program.rows

    @contextmanager
    def _evaluating(self, seed: int = 0) -> Iterator[None]:
        with (
            isolated(seed),
            private_store(self._store),
            self._snapshot.restored(),
            unannounced(),
            torch.no_grad(),
        ):
            yield

    def draws(self, num_samples: int = 1000, *, seed: int = 0) -> dict[str, np.ndarray]:
        """Posterior draws of each named unknown, `(num_samples, *its shape)`.

        Those are the global latent sites, each `pyro.param`, what our modules name, such as the
        parameters of a `me.Parametric`, and each `pyro.deterministic` of one number that they
        decide.
        """
        count = whole_number("num_samples", num_samples, 1, MAX_POINTS)
        with self._evaluating(seed):
            return self._report.draws(count, seed)

    def true_values(self, name: str, *, seed: int = 0) -> Moments:
        """The posterior mean and sd of a per-row latent site, by importance weighting.

        Both are shaped like the site's value. For a Bernoulli site the mean is a probability.
        """
        target = self._target
        plate = target.local[choose("name", name, target.local)]
        with self._evaluating(seed):
            if isinstance(self._state, JointResult):
                return Moments(*(each.cpu().numpy() for each in self._state.moments(name)))
            draws = self._state.solution.draws(PASSES)
            if other := next((e for e in target.others if e.program.plate == plate), None):
                draws = Draws.of(other, draws.deviations)
            elif plate != target.program.plate:
                program = Program.inspect(self.model, self.data, self._store, plate)
                draws = Draws.of(
                    Target(replace(program, divisible=False), self._target.guide), draws.deviations
                )
            return Moments(*(each.cpu().numpy() for each in rows.moments(draws, name)))

    def predict(
        self,
        data: Mapping[str, Any],
        site: str | None = None,
        *,
        num_samples: int = 1000,
        seed: int = 0,
    ) -> np.ndarray:
        """Posterior predictive draws of the response of new rows, `(num_samples, rows, ...)`.

        In each draw, the rows' true values are drawn given their readings under that draw's shared
        unknowns. New rows are independent of the training rows, given those.

        Args:
            data: The model's arguments for the new rows, without the response. An argument that
                does not go by row keeps its training value unless it is given.
            site: The observed site to draw. By default, the one that `data` leaves out.
            num_samples: The number of draws.
            seed: The same seed gives the same draws, and so joint draws of several sites.
        """
        count = whole_number("num_samples", num_samples, 1, MAX_POINTS)
        whole = isinstance(self._state, JointResult)
        predict = joint_prediction.predict if whole else prediction.predict
        with self._evaluating(seed):
            return predict(self._state.solution.draws(count), data, site, self._store).cpu().numpy()

    def residuals(self, name: str | None = None, *, seed: int = 0) -> np.ndarray:
        """The quantile residuals of an observed site, as `Fit.residuals` gives them, `(rows,)`.

        `name` is needed only if there are several. A masked row's residual is NaN.
        """
        if isinstance(self._state, JointResult):
            raise ValueError(f"This model has no residuals. {self._state.reason}")
        with self._evaluating():
            return quantile_residuals(self._target, name, seed)[1].numpy()

    def _points(self, module: nn.Module, x: Any, argument: str = "x") -> Tensor:
        """x as `(m, inputs)`, checked against what the module is given in the model."""
        target, seen = self._target, list[Tensor]()
        if isinstance(module, nn.Module):
            with module.register_forward_pre_hook(lambda _, args: seen.extend(args[:1])):
                target.survey(20_000)
        if not (seen and isinstance(seen[0], Tensor) and seen[0].dim()):
            raise ValueError(
                f"module is a {type(module).__name__} that this model does not call on a tensor. "
                "Pass the very object that the model uses, such as its me.networks.GaussianProcess."
            )
        width, cells = seen[0].shape[-1], read_cells(x, argument)
        cells.require_complete("Give finite values.")
        values = np.asarray(cells.numbers(), dtype=float)
        values = values.reshape(-1, 1) if width == 1 and values.ndim < 2 else np.atleast_2d(values)
        if values.shape[1:] != (width,) or not len(values):
            raise ValueError(
                f"{argument} has shape {cells.shape}. Give one or more points, as (m, {width})."
            )
        inputs = torch.cat([each.reshape(-1, width) for each in seen]).cpu().numpy()
        extent = np.stack([np.nanmin(inputs, 0), np.nanmax(inputs, 0)])
        warn_if_far(values, extent, [f"input {j}" for j in range(width)], argument)
        return torch.tensor(values).to(seen[0])

    def curve(self, module: nn.Module, x: Any) -> np.ndarray:
        """A module of the model at the points x, `(m,)` or `(m, inputs)`, in the model's units.

        The result is `(m,)`, or `(m, outputs)` if the module has several. For a module whose
        weights are `PyroSample`s it is the posterior mean.
        """
        with self._evaluating():
            points = self._points(module, x)
            if derived.has_sampled_weights(module, points):
                pieces = self._sampled_pieces(module, points)
                return _by_output(torch.cat([piece.draws.mean(0) for piece in pieces]))
            values = [module(at).reshape(len(at), -1) for at in points.split(4096)]
            return _by_output(torch.cat(values))

    def _sampled_pieces(self, module: nn.Module, points: Tensor) -> Iterator[bands.Piece]:
        draws = self._state.solution.draws()
        for at in points.split(bands.CHUNK):
            yield bands.Piece(derived.module_draws(draws, module, at))

    def _pieces(self, module: nn.Module, points: Tensor) -> Iterator[bands.Piece]:
        if derived.has_sampled_weights(module, points):
            return self._sampled_pieces(module, points)
        return bands.module_pieces(self._state.solution, module, points)

    def band(
        self, module: nn.Module, x: Any, level: float = 0.95, simultaneous: bool = False
    ) -> Band:
        """A posterior band around `curve`, made as `Fit.band` makes it.

        It is of the module alone: beside an intercept of the model's own, its level is uncertain.
        """
        level, simultaneous = (
            fraction("level", level),
            choose("simultaneous", simultaneous, (True, False)),
        )
        with self._evaluating():
            pieces = self._pieces(module, self._points(module, x))
            return Band(*map(_by_output, bands.band(pieces, level, simultaneous)))

    def contrast(
        self, module: nn.Module, x: Any, reference: Any, *, level: float = 0.95
    ) -> Contrast:
        """`curve` at x less `curve` at one reference, or at one for each, with an interval."""
        level = fraction("level", level)
        with self._evaluating():
            points, base = self._points(module, x), self._points(module, reference, "reference")
            if len(base) not in (1, len(points)):
                raise ValueError(
                    f"reference has {len(base):,} points and x has {len(points):,}. Give one "
                    "reference, or one for each point of x."
                )
            both = torch.cat([points, base])
            drawn = torch.cat([piece.draws for piece in self._pieces(module, both)], 1)
            gaps = (drawn[:, : len(points)] - drawn[:, len(points) :]).squeeze(2).cpu().numpy()
            if derived.has_sampled_weights(module, points):
                return Contrast(gaps.mean(0), *central(gaps, level))
            values = module(both).reshape(len(both), -1)
            estimate = _by_output(values[: len(points)] - values[len(points) :])
            return Contrast(estimate, *central(gaps, level))

    def summary(self) -> Summary:
        """A short report, which leads with `parameters`."""
        with self._evaluating():
            return self._report.summary()

    def to_arviz(
        self,
        *,
        response: str | Sequence[str] | None = None,
        draws: int = 500,
        max_rows: int = 2000,
        seed: int = 0,
        by_unit: bool = False,
    ) -> Any:
        """The result as ArviZ's `InferenceData` (0.x) or `DataTree` (1.x); see `me.to_arviz`.

        Here the parameters vary from draw to draw too.
        """
        state, options = self._state, Options(draws, max_rows, seed, by_unit)
        with self._evaluating(seed):
            if isinstance(state, JointResult):
                return JointExport(state, options, response).run()
            return ModelExport(state.solution, options, state.labels, response).run()

    def save(self, path: PathLike) -> None:
        """Write the result and its data to one file, which `me.load(path, model=...)` reads."""
        with self._evaluating():
            files.write(path, *models.pack(self._state))


def _by_output(values: Tensor) -> np.ndarray:
    return values.squeeze(1).double().cpu().numpy()
