"""A model with its data, and running it on some of its rows."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook

from pyro_me.core.membership import Membership
from pyro_me.core.progress import tick
from pyro_me.core.pyro_internals import private_store
from pyro_me.data.model_arguments import gaps_in
from pyro_me.errors.arguments import as_tensor
from pyro_me.errors.base import ErrorLaw
from pyro_me.guides.mistakes import SquareShape
from pyro_me.guides.readings import MarkReadings, Readings
from pyro_me.guides.sites import Site, plate_of, support_of, typical_value
from pyro_me.guides.survey import ModelCall, Survey, log_density
from pyro_me.infer.nesting import Nested, Nesting, clusters_of, members_of, nest
from pyro_me.infer.sites import core
from pyro_me.marginal.ragged import Ragged
from pyro_me.networks.basis import Basis

Index = Tensor | slice
EVERY = slice(None)
NUDGE = 0.01
# What a model raises when only some of its per-row tensors have been cut.
MISMATCHES = (ValueError, RuntimeError, IndexError, AssertionError)


class Tied(ValueError):
    """A model's latent values cannot be integrated out unit by unit.

    Attributes:
        program: The model with its units taken for independent, if it has any.
    """

    def __init__(self, reason: str, program: "Program | None" = None) -> None:
        super().__init__(reason)
        self.program = program


class _Batch(MarkReadings):
    """Makes the plate of rows behave as if it had subsampled `index` out of `count` rows."""

    def __init__(self, plate: str = "", count: int = 0, index: Tensor | None = None) -> None:
        super().__init__()
        self.plate, self.count, self.index = plate, count, index

    def __enter__(self) -> Self:
        tick()  # every run of a model passes through here
        return super().__enter__()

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


class _Units(_Batch):
    """Marks the nested `sites` of some units; or with a `scale`, scales all the units' sites.

    That is for the estimator, which marks by itself those that depend on the units.
    """

    def __init__(self, nested: Nested, sites: tuple[str, ...], scale: float | None) -> None:
        super().__init__()
        self.nested, self.sites, self.scale = nested, sites, scale

    def _pyro_sample(self, site: Any) -> None:
        super()._pyro_sample(site)
        plate, listed = self.nested.plate, site["name"] in self.sites
        if self.scale is None:
            if listed:
                nest(site, self.nested)
        elif self.scale != 1 and (listed or plate_of(site) == plate or members_of(site, plate)):
            site["scale"] = site["scale"] * self.scale


class _Inherit(Messenger):
    """Lets `pyro.param(name)`, which gives no initial value, start from an earlier store's."""

    def __init__(self, state: Mapping[str, Any]) -> None:
        super().__init__()
        self.state = state

    def _pyro_param(self, site: Any) -> None:
        name, store = site["name"], pyro.get_param_store()
        bare = len(site["args"]) < 2 or site["args"][1] is None
        if bare and name not in store and name in self.state["params"]:
            value = self.state["params"][name].detach().clone().requires_grad_()
            constraint = self.state["constraints"][name]
            store.set_state({"params": {name: value}, "constraints": {name: constraint}})


class _Nudge(Messenger):
    """Moves parameters off zero, where a coefficient would hide whatever it multiplies."""

    def _pyro_post_param(self, site: Any) -> None:
        if not site["value"].any() and not isinstance(site["value"], torch.nn.Parameter):
            site["value"] = site["value"] + NUDGE


def _nudged(site: Site) -> Tensor:
    """Likewise for a latent site."""
    value = typical_value(site)
    return value + NUDGE if support_of(site) is constraints.real else value


def _nudged_sites(choose: Callable[[Site], Tensor], run: Callable[[], Any]) -> dict[str, Site]:
    """A run's sites, with parameters nudged, and with functions that start flat given a slope."""

    def tilt(module: nn.Module, args: tuple, output: Tensor) -> Tensor | None:
        return output + args[0].asinh().sum(-1, keepdim=True) if isinstance(module, Basis) else None

    with register_module_forward_hook(tilt):  # type: ignore[arg-type]
        return Survey(choose).of(_Nudge()(run)).sites


def _cut(data: dict[str, Any], count: int, index: Index) -> dict[str, Any]:
    def is_per_row(value: Any) -> bool:
        if isinstance(value, ErrorLaw):
            return any(map(is_per_row, (given for given, _ in value.arguments().values())))
        return getattr(value, "shape", ())[:1] == (count,)

    def cut(value: Any) -> Any:
        if isinstance(value, ErrorLaw) and value.rows == count > 1:
            return value[index]
        if not is_per_row(value):
            return value
        if not isinstance(value, ErrorLaw):
            return value[index]
        given = {name: given for name, (given, _) in value.arguments().items() if is_per_row(given)}
        return value.with_arguments({name: as_tensor(v, name)[index] for name, v in given.items()})

    return {name: cut(value) for name, value in data.items()}


def _cut_nested(data: dict[str, Any], members: Membership, index: Tensor) -> dict[str, Any]:
    """The arguments for some units and their rows, with the index between them numbered afresh."""
    rows, own = members.take(index)
    of_units, cut = _cut(data, members.count, index), _cut(data, len(members.index), rows)
    for name, value in data.items():
        whole = isinstance(value, Tensor) and not value.is_floating_point()
        if whole and torch.equal(value.long(), members.index):
            cut[name] = own.index
        elif of_units[name] is not value:
            cut[name] = of_units[name]
    return cut


def _first_look(
    model: Callable[..., Any], data: dict[str, Any], earlier: Mapping[str, Any]
) -> Survey:
    """Survey the model with every check on, filling an empty parameter store.

    `earlier` is the state of the store that the user had.
    """

    def look(arguments: dict[str, Any]) -> Survey:
        return Survey(check=True).of(_Inherit(earlier)(_Batch()(ModelCall(model, (), arguments))))

    longest = max((len(v) for v in data.values() if isinstance(v, Tensor) and v.dim()), default=0)
    if longest > 2000:
        # Rows broadcast against rows might not fit in memory, so that mistake is sought on a few.
        try:
            with private_store():
                look(_cut(data, longest, slice(101)))
        except SquareShape:
            raise
        except MISMATCHES:
            pass
    with pyro.validation_enabled(True), torch.no_grad():
        survey = look(data)
        for name, site in survey.sites.items():
            try:
                log_density(site)
            except ValueError as cause:
                raise ValueError(f"Site {name!r}: {cause}") from cause
    return survey


def first_survey(
    model: Callable[..., Any], data: dict[str, Any], earlier: Mapping[str, Any]
) -> Survey:
    """`_first_look`, refusing NaN in the data unless the model allows for gaps."""
    if not (refusal := gaps_in(data)):
        return _first_look(model, data, earlier)
    try:
        survey = _first_look(model, data, earlier)
    except ValueError as cause:
        raise ValueError(f"{refusal} The model said: {cause!s:.300}") from cause
    sites = survey.sites.values()
    laws = [seen.law for site in sites if (seen := site["infer"].get("measurement"))]
    masked = any(isinstance(s["fn"], dist.MaskedDistribution) and s["is_observed"] for s in sites)
    expected = masked or any(law.absent is not None for law in laws)
    if not expected or any(log_density(s).isnan().any() for s in sites):
        raise ValueError(refusal)
    return survey


@dataclass(eq=False)
class Program:
    """A model with its data.

    Attributes:
        model: A Pyro model.
        data: Its keyword arguments.
        plate: The name of the plate of rows.
        count: The number of independent units: its size, unless its entries form clusters.
        divisible: Whether cutting the per-row data leaves each row's density as it was.
        own_batch: The plate's `subsample_size`, if the model subsamples by itself.
        vectorized: Whether the model takes a leading dimension of particles; None until known.
        ragged: The rows of each unit, if that is not one. Positions are then those of units.
        smooth: Whether it has no flexible function, under which a row's x has several modes.
        clusters: The sampling unit of each unit, if their weights are those of a survey.
        readings: Those that it observes by plain `pyro.sample`.
        doubtful: Whether only their order told those from the response.
        others: The programs of its other plates of rows, which are independent of this one.
        apart: The sites of those plates, which runs of this program leave out.
    """

    model: Callable[..., Any]
    data: dict[str, Any]
    plate: str
    count: int
    divisible: bool = True
    own_batch: int | None = None
    vectorized: bool | None = True
    ragged: Ragged | None = None
    smooth: bool = False
    clusters: Membership | None = None
    readings: Readings = field(default_factory=dict)
    doubtful: bool = False
    others: tuple["Program", ...] = ()
    apart: frozenset[str] = frozenset()

    @classmethod
    def inspect(
        cls,
        model: Callable[..., Any],
        data: dict[str, Any],
        earlier: Mapping[str, Any],
        plate: str | None = None,
    ) -> "Program":
        """Check a model, and find out how it may be run.

        Args:
            model: As above.
            data: As above.
            earlier: The state of the parameter store that the user had.
            plate: The plate of rows; by default the largest that holds latent values and data.
        """
        survey = first_survey(model, data, earlier)
        if not (frames := survey.row_frames()):
            if survey.latent() and any(site["is_observed"] for site in survey.sites.values()):
                raise Tied("No plate of rows holds both latent values and data.")
            raise ValueError(
                f"None of the sites {list(survey.sites)} is latent in a plate of rows. Put "
                'me.true_value and the response inside `with pyro.plate("rows", len(w)):`.'
            )
        frame = frames[plate or max(frames, key=lambda name: frames[name].full_size)]
        program = cls(model, data, frame.name, frame.full_size, False, vectorized=None)
        program._find_nested(survey)
        if frame.size < frame.full_size:
            program.own_batch = frame.size
            program._require_fresh_subsamples(survey.indices[frame.name])
        elif program.count > 1:
            with suppress(*MISMATCHES):
                program.divisible = program._rows_stand_alone()
        return program

    def _find_nested(self, survey: Survey) -> None:
        run = self._call(self.data)
        if any(map(clusters_of, survey.sites.values())):
            raise ValueError(
                "This is the model of a fit with groups, which only me.fit can train and only that "
                "fit's own methods can export. In a model of your own, sample the groups' effects "
                "in a plate of groups."
            )
        names = survey.nested(self.plate, run)
        sites = Survey().of(Nesting(self.plate, names)(run)).sites if names else survey.sites
        nested = {n: each for n, site in sites.items() if (each := members_of(site, self.plate))}
        if not nested:
            return
        members, *others = nested.values()
        if members.count < self.count or any(
            frame.size < frame.full_size
            for name in nested
            for frame in sites[name]["cond_indep_stack"]
        ):
            raise ValueError(
                f"The rows of {list(nested)} belong to the units of the plate {self.plate!r}, so "
                "neither plate may subsample. Leave subsample_size out: me.train takes whole units."
            )
        if not all(torch.equal(each.index, members.index) for each in others):
            raise Tied(
                f"The sites {list(nested)} index the plate {self.plate!r} in different ways."
            )
        cut = partial(_cut_nested, self.data, members)
        self.ragged = Ragged(members, self.count, cut, tuple(names))

    @property
    def rows(self) -> int:
        """The number of rows, in all the units."""
        return len(self.ragged.members.index) if self.ragged else self.count

    def worth(self, rows: int, least: int = 0) -> int:
        """See `Ragged.worth`."""
        return self.ragged.worth(rows, least) if self.ragged else rows

    def _call(self, data: dict[str, Any]) -> Callable[[], Any]:
        return _Batch()(ModelCall(self.model, (), data))

    def call(self) -> Callable[[], Any]:
        """The model, ready to run on all its rows."""
        data, handler = self.part(EVERY)
        return handler(ModelCall(self.model, (), data))

    @torch.no_grad()
    def survey(self) -> Survey:
        """Its sites on all the rows, at any latent values."""
        return Survey().of(self.call())

    def _require_fresh_subsamples(self, first: Tensor) -> None:
        later = (Survey().of(self._call(self.data)).indices[self.plate] for _ in range(20))
        if all(torch.equal(first, rows) for rows in later):
            raise ValueError(
                f"The plate {self.plate!r} takes the same rows on every call, so the others would "
                "never be used. Give it subsample_size=, or leave batches to me.train."
            )

    @torch.no_grad()
    def _rows_stand_alone(self) -> bool:
        """Catches per-row tensors that are not in `data`, and statistics such as `w.mean()`."""
        if self.ragged and not self.ragged.members.sizes.all():
            return False  # a plate cannot be empty
        index = torch.randperm(self.count)[: min(self.count // 2, 53)]
        whole = _nudged_sites(_nudged, self._call(self.data))

        def same_value(site: Site) -> Tensor:
            value = whole[site["name"]]["value"]
            return value[index] if plate_of(site) == self.plate else value

        data, handler = self.part(index)
        part = _nudged_sites(same_value, handler(ModelCall(self.model, (), data)))
        if part.keys() != whole.keys():
            return False
        for name, site in part.items():
            found, expected = log_density(site), log_density(whole[name])
            if plate_of(site) == self.plate:
                expected = expected[..., index]
            elif self.ragged and members_of(site, self.plate):
                expected = expected[..., self.ragged.members.take(index)[0]]
            latent = whole.get(site["infer"].get("measures", ""))
            if latent and latent["infer"]["measurement"].law.exact is not None:
                continue  # the floor under exact entries follows the batch, to no effect
            if found.shape != expected.shape or not torch.allclose(found, expected, 1e-4, 1e-4):
                return False
        return True

    def part(self, index: Index, scaled: bool = False) -> tuple[dict[str, Any], Messenger]:
        """The arguments for these rows, and a handler; with `scaled` they stand for all rows."""
        data, handler = self._part(index, scaled)
        handler.readings = self.readings
        return data, handler

    def _part(self, index: Index, scaled: bool) -> tuple[dict[str, Any], _Batch]:
        if ragged := self.ragged:
            members = ragged.members if isinstance(index, slice) else ragged.members.take(index)[1]
            scale = self.count / members.count if scaled else None
            handler = _Units(Nested(self.plate, members), ragged.sites, scale)
            return self.data if isinstance(index, slice) else ragged.cut(index), handler
        if isinstance(index, slice):
            return self.data, _Batch()
        if self.own_batch:
            return self.data, _Batch(self.plate, self.count, index)
        return _cut(self.data, self.count, index), _Batch(self.plate * scaled, self.count)

    def size_near(self, wanted: int) -> int:
        """The number of rows that one run can take, as near to `wanted` as the model allows."""
        return self.own_batch or (min(wanted, self.count) if self.divisible else self.count)

    def sample(self, size: int) -> Tensor:
        """The positions of `size` random rows or their `worth`, or of all if there are no more."""
        size = self.worth(size)
        if self.count > 20 * size:  # repeats are rare then, and cheaper than a permutation
            return torch.randint(self.count, (size,))
        return torch.arange(self.count) if self.count <= size else torch.randperm(self.count)[:size]

    def pieces(self, index: Tensor, size: int) -> list[Index]:
        """Runs of about `size` rows that take in `index`, and more where the model insists."""
        if self.own_batch:  # such a plate takes one size only, so the last run wraps around
            runs = -(-len(index) // self.own_batch)
            return list(
                index[torch.arange(runs * self.own_batch) % len(index)].split(self.own_batch)
            )
        if self.divisible and self.ragged:
            return list(self.ragged.members.split(index, size))
        if self.divisible:
            return list(index.tensor_split(-(-len(index) // size)))
        return [EVERY] * -(-len(index) // self.count)

    def picked(
        self, pieces: list[Tensor], index: Tensor, axis: int = 0, nested: bool = False
    ) -> Tensor:
        """The results for the distinct units `index`, from those of each of its `pieces`.

        With `nested` they are for those units' rows, unit by unit.
        """
        joined = torch.cat(pieces, axis)
        if self.ragged and self.divisible:
            return joined
        if self.ragged and nested:
            index = self.ragged.members.take(index)[0]
        if self.own_batch or self.divisible:
            return joined.narrow(axis, 0, len(index))
        return joined.index_select(axis, index.to(joined.device))
