"""Running a user's model on some of its rows."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_me.errors.arguments import as_tensor
from pyro_me.errors.base import ErrorLaw
from pyro_me.guides.mistakes import SquareShape
from pyro_me.guides.sites import Site, plate_of, support_of, typical_value
from pyro_me.guides.survey import Call, Survey, log_density
from pyro_me.infer.sites import core
from pyro_me.training.own.parameters import Inherit

Index = Tensor | slice
EVERY = slice(None)
NUDGE = 0.01
# What a model raises when only some of its per-row tensors have been cut.
MISMATCHES = (ValueError, RuntimeError, IndexError, AssertionError)


class _Batch(Messenger):
    """Makes the plate of rows behave as if it had subsampled `index` out of `count` rows."""

    def __init__(self, plate: str = "", count: int = 0, index: Tensor | None = None) -> None:
        super().__init__()
        self.plate, self.count, self.index = plate, count, index

    def _pyro_sample(self, site: Any) -> None:
        if site_is_subsample(site):
            if site["name"] == self.plate and self.index is not None:
                site["value"] = self.index
            return
        # Tables hold a 0/1 column as integers, which torch's Bernoulli alone cannot score.
        if site["is_observed"] and isinstance(base := core(site["fn"]), dist.Bernoulli):
            site["value"] = torch.as_tensor(site["value"]).to(base.logits.dtype)
        frames = list(site["cond_indep_stack"])
        for position, frame in enumerate(frames):
            if frame.name == self.plate and frame.full_size != self.count:
                site["scale"] = site["scale"] * (self.count / frame.full_size)
                frames[position] = frame._replace(full_size=self.count)
        site["cond_indep_stack"] = tuple(frames)


class _Nudge(Messenger):
    """Moves parameters off zero, where a coefficient would hide whatever it multiplies."""

    def _pyro_post_param(self, site: Any) -> None:
        if not site["value"].any() and not isinstance(site["value"], torch.nn.Parameter):
            site["value"] = site["value"] + NUDGE


def _nudged(site: Site) -> Tensor:
    """Likewise for a latent site."""
    value = typical_value(site)
    return value + NUDGE if support_of(site) is constraints.real else value


def _cut(data: dict[str, Any], count: int, index: Index) -> dict[str, Any]:
    def is_per_row(value: Any) -> bool:
        if isinstance(value, ErrorLaw):
            return any(map(is_per_row, (given for given, _ in value.arguments().values())))
        return getattr(value, "shape", ())[:1] == (count,)

    def cut(value: Any) -> Any:
        if not is_per_row(value):
            return value
        if not isinstance(value, ErrorLaw):
            return value[index]
        given = {name: given for name, (given, _) in value.arguments().items() if is_per_row(given)}
        return value.with_arguments({name: as_tensor(v, name)[index] for name, v in given.items()})

    return {name: cut(value) for name, value in data.items()}


def first_look(
    model: Callable[..., Any], data: dict[str, Any], earlier: Mapping[str, Any]
) -> Survey:
    """Survey the model with every check on, filling an empty parameter store.

    `earlier` is the state of the store that the user had.
    """

    def look(arguments: dict[str, Any]) -> Survey:
        return Survey(check=True).of(Inherit(earlier)(_Batch()(Call(model, (), arguments))))

    longest = max((len(v) for v in data.values() if isinstance(v, Tensor) and v.dim()), default=0)
    if longest > 2000:
        # Rows broadcast against rows might not fit in memory, so that mistake is sought on a few.
        try:
            with pyro.get_param_store().scope():
                look(_cut(data, longest, slice(101)))
        except SquareShape:
            raise
        except MISMATCHES:
            pass
    with pyro.validation_enabled(True):
        survey = look(data)
        for name, site in survey.sites.items():
            try:
                log_density(site)
            except ValueError as cause:
                raise ValueError(f"Site {name!r}: {cause}") from cause
    return survey


class OwnRows:
    """A model with its data, and the ways to run it on part of them.

    Args:
        model: The user's model.
        data: Its keyword arguments.
        survey: Its sites, from `first_look`.
        amortised: Whether the guide works for any set of rows.
        plate: The plate of rows; by default the largest that holds latent values and data.

    Attributes:
        plate: The name of the plate of rows.
        count: Its size.
        own_batch: Its `subsample_size`, if the model subsamples by itself.
        divisible: Whether cutting the per-row data leaves each row's density as it was.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        data: dict[str, Any],
        survey: Survey,
        *,
        amortised: bool,
        plate: str | None = None,
    ) -> None:
        self.model, self.data, self.survey = model, data, survey
        frames = self.survey.row_frames()
        if not frames:
            raise ValueError(
                f"None of the sites {list(self.survey.sites)} is latent in a plate of rows. Put "
                'me.true_value and the response inside `with pyro.plate("rows", len(w)):`.'
            )
        self.plate = plate or max(frames, key=lambda name: frames[name].full_size)
        frame = frames[self.plate]
        self.count: int = frame.full_size
        self.own_batch: int | None = frame.size if frame.size < self.count else None
        self.divisible = False
        if self.own_batch:
            self._require_fresh_subsamples()
        elif amortised and self.count > 1:
            with suppress(*MISMATCHES):
                self.divisible = self._rows_stand_alone()

    def _call(self, data: dict[str, Any]) -> Callable[[], Any]:
        return _Batch()(Call(self.model, (), data))

    def _require_fresh_subsamples(self) -> None:
        first = self.survey.indices[self.plate]
        later = (Survey().of(self._call(self.data)).indices[self.plate] for _ in range(20))
        if all(torch.equal(first, rows) for rows in later):
            raise ValueError(
                f"The plate {self.plate!r} takes the same rows on every call, so the others would "
                "never be used. Give it subsample_size=, or leave batches to me.train."
            )

    @torch.no_grad()
    def _rows_stand_alone(self) -> bool:
        """Catches per-row tensors that are not in `data`, and statistics such as `w.mean()`."""
        index = torch.randperm(self.count)[: min(self.count // 2, 53)]
        whole = Survey(_nudged).of(_Nudge()(self._call(self.data))).sites

        def same_value(site: Site) -> Tensor:
            value = whole[site["name"]]["value"]
            return value[index] if plate_of(site) == self.plate else value

        call = self._call(_cut(self.data, self.count, index))
        part = Survey(same_value).of(_Nudge()(call)).sites
        if part.keys() != whole.keys():
            return False
        for name, site in part.items():
            found, expected = log_density(site), log_density(whole[name])
            if plate_of(site) == self.plate:
                expected = expected[..., index]
            latent = whole.get(site["infer"].get("measures", ""))
            if latent and latent["infer"]["measurement"].law.exact is not None:
                continue  # the floor under exact entries follows the batch, to no effect
            if found.shape != expected.shape or not torch.allclose(found, expected, 1e-4, 1e-4):
                return False
        return True

    def part(self, index: Index) -> tuple[dict[str, Any], Messenger]:
        """The arguments for these rows, and a handler under which they stand for all rows."""
        if isinstance(index, slice):
            return self.data, _Batch()
        if self.own_batch:
            return self.data, _Batch(self.plate, self.count, index)
        return _cut(self.data, self.count, index), _Batch(self.plate, self.count)

    def size_near(self, wanted: int) -> int:
        """The number of rows that one run can take, as near to `wanted` as the model allows."""
        return self.own_batch or (min(wanted, self.count) if self.divisible else self.count)
