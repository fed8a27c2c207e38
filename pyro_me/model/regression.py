"""The model that `me.fit` writes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from copy import deepcopy
from functools import partial, reduce
from operator import add
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor, nn

from pyro_me.core.membership import Membership
from pyro_me.core.part import Part, announcing
from pyro_me.core.tensors import learned
from pyro_me.errors.base import ErrorLaw, ErrorUnknowns
from pyro_me.errors.incomplete import moments_of
from pyro_me.errors.reading import is_normal
from pyro_me.infer.nesting import Nested
from pyro_me.likelihoods import NAMED, Bernoulli, Categorical, Heteroscedastic, Likelihood, Normal
from pyro_me.likelihoods.grouped import RandomIntercept
from pyro_me.model import covariates, unscented
from pyro_me.model.grid import Grid
from pyro_me.model.index import IndexIntegral
from pyro_me.model.restricted import Restricted, filled
from pyro_me.model.rows import Rows
from pyro_me.model.terms import EFFECTS, ModelTerm, partially_linear
from pyro_me.networks.basis import COEFFICIENT_SD, Basis
from pyro_me.networks.linear import Linear, UncentredEffects
from pyro_me.networks.parametric import Parametric
from pyro_me.networks.penalty import WEIGHT_PENALTY, WeightPenalty
from pyro_me.networks.varying import VaryingLine
from pyro_me.priors import GivenErrorSize, LowRankMixture, Prior
from pyro_me.priors.exposures import WithExposures

PLATE, SUBJECTS = "rows", "subjects"
# Of a Cauchy prior on a logistic line's slopes. The error blurs a step, so the likelihood does not
# fall as a slope grows, and with few rows a vague prior would put the posterior far out.
LOG_ODDS_SCALE = 2.5


def plate_of_rows(w: Tensor, name: str = PLATE) -> pyro.plate:
    """The plate of the rows of `w`."""
    return pyro.plate(name, len(w), device=str(w.device))


def _scaled(weights: Tensor | None) -> Any:
    return nullcontext() if weights is None else poutine.scale(scale=weights)


class RegressionModel(Part):
    """x ~ prior(z), w ~ error(x), y ~ likelihood(offset + the sum of the terms).

    All of it is in standard units. Its sites are `x`, `x_measured` and `y`, and a factor for each
    part's prior: `prior_of_network`, `prior_of_effects`, `prior_of_likelihood`, `prior_of_x` and so
    on. A yes-or-no column j is not in `x`, and has the sites `exposure_j` and
    `exposure_j_measured`; `covariates` has those of categories, set values and gaps in z. With
    `subjects`, x and w lie in a plate of that name, and y in the plate of rows. With `groups`, the
    law of y has their random intercepts integrated out.

    Args:
        network: The function of each term, from `(points, inputs)` to `(points, 1)`. One function
            stands for the terms that `partially_linear` makes of it, `z_inside` and `by`.
        prior: The law of x; None under a Berkson error.
        likelihood: The law of y.
        context: The number of columns of z.
        z_inside: Whether z is an input of the network, after x, rather than a linear term.
        weight_penalty: What a function's sum of squared weights is multiplied by, unless it has
            a prior of its own, as a `Basis`, a `Parametric` and a trained network do.
        known: The names of the per-row quantities that the likelihood is given.
        by: The columns of z that are inputs of the network, after x, and linear terms as well.

    Attributes:
        terms: The first one's function is `network`, and z's linear effects are `effects`, or None.
        errors: The unknowns of an error law that was estimated, or None.
        groups: The sd of the random intercepts, or None.
        imputation: The law of the columns of z that have gaps, or None.
        further: If y has categories without an order, the terms' functions for each after the
            second, whose own are the model's; and else None.
        plate: The name of the plate of true values.
    """

    offset: Tensor
    network: nn.Module
    effects: Any
    errors: Any
    groups: Any
    imputation: Any
    further: Any
    plate = PLATE
    by: tuple[int, ...] = ()

    def __init__(
        self,
        network: nn.Module | Mapping[ModelTerm, nn.Module],
        prior: Prior | None,
        likelihood: Likelihood,
        context: int = 0,
        z_inside: bool = False,
        weight_penalty: float = WEIGHT_PENALTY,
        known: tuple[str, ...] = (),
        by: tuple[int, ...] = (),
    ) -> None:
        super().__init__()
        if isinstance(network, nn.Module):
            network = partially_linear(network, context, z_inside, by)
        self.terms = tuple(network)
        # Their order is that of the parameters in a saved covariance.
        for term, function in network.items():
            self.add_module(term.name, function)
            if isinstance(function, Basis):
                function.weight_sd = min(function.weight_sd, COEFFICIENT_SD)
        if EFFECTS not in self._modules:
            self.add_module(EFFECTS, None)
        self.likelihood = likelihood
        self.add_module("groups", None)
        self.add_module("errors", None)
        self.add_module("imputation", None)
        self.prior = prior
        self.add_module("further", None)
        self.context, self.z_inside, self.weight_penalty = context, z_inside, weight_penalty
        self.known = known
        self.by = by
        self.register_buffer("offset", torch.zeros(()))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if announcing():  # the engine adds the penalties of all parts by itself
            for name, penalty in self.penalties().items():
                pyro.factor(f"prior_of_{name}", -penalty)
        return super().__call__(*args, **kwargs)

    def forward(
        self,
        w: Tensor,
        y: Tensor | None = None,
        *,
        error: ErrorLaw,
        z: Tensor | None = None,
        subjects: Membership | None = None,
        groups: Membership | None = None,
        context: Tensor | None = None,
        weights: Tensor | None = None,
        **known: Tensor,
    ) -> Tensor:
        """Run the model on y `(rows,)`, and w `(rows, d)` or `(subjects, d)`.

        `context` is what the law of x is given, if that is not z. z is NaN in its gaps, and
        `weights` has an entry for each row of w.
        """
        with (plate := plate_of_rows(w, self.plate)), _scaled(weights):
            x = self._true_value(w, z if context is None else context, error)
            z = self.filled(x, z, subjects)
        infer: Any = {"nested": Nested(self.plate, subjects)} if subjects else {}
        if self._locates_by_y:
            infer["updates"] = {"x": partial(self._given_y, w, z, error, known, subjects)}
        weights = weights[subjects.index] if subjects and weights is not None else weights
        with plate_of_rows(subjects.index) if subjects else plate, _scaled(weights):
            law = self.law_of_y(x, w, error, z, subjects, groups, **known)
            return pyro.sample("y", law, obs=y, infer=infer)

    def law_of_y(
        self,
        x: Tensor,
        w: Tensor,
        error: ErrorLaw,
        z: Tensor | None = None,
        subjects: Membership | None = None,
        groups: Membership | None = None,
        **known: Tensor,
    ) -> Any:
        """Given the true values x, which are shaped like w after any particles."""
        shift, known = self.conditioned(w, x, error, known)
        x = x.index_select(-2, subjects.index) if subjects else x
        if self.further is not None:
            eta = self.link(x, z)
            found = self.likelihood(eta.nan_to_num() if self.is_restricted else eta)
            return Restricted(found, ~eta[..., 0].isnan()) if self.is_restricted else found
        eta = self.predictor(x, z) + shift
        defined = ~eta.isnan() if self.is_restricted else None
        plain = type(self.likelihood).forward is Normal.forward

        def law(eta: Tensor, at: Tensor) -> Any:
            found = self.likelihood(eta, at, **known)
            if groups and type(found) is dist.Normal and not plain:
                found = found.mask(True)  # or it would be taken for a normal about eta itself
            # A random intercept is first placed at one typical x for each row.
            return found if defined is None or at is not x else Restricted(found, defined)

        eta = eta if defined is None else filled(eta)
        return self.groups(eta, x, law, groups, subjects) if groups else law(eta, x)

    @property
    def _locates_by_y(self) -> bool:
        """Whether the guide starts from `_given_y`. A saved encoder is relative to its start."""
        if type(self.likelihood).forward is not Normal.forward or self.imputation is not None:
            return False
        if isinstance(self.prior, WithExposures):
            return False
        precise = self.likelihood.held is not None or self.plate == SUBJECTS
        return self.is_parametric or (self.is_rigid and precise)

    @torch.no_grad()
    def _given_y(
        self,
        w: Tensor,
        z: Tensor | None,
        error: ErrorLaw,
        known: dict[str, Tensor],
        subjects: Membership | None,
        loc: Tensor,
        root: Tensor,
        y: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """A normal law of x given w, as `unscented.updated` takes it, updated by y."""

        lower = self.lower(w.shape[1])

        own: Any = subjects.index if subjects else slice(None)
        y_sd = self.conditioned(w, loc, error, known)[1].get("y_sd")
        variance = self.likelihood(loc[own, 0], loc[own], y_sd=y_sd).variance
        if "censored" in known:
            variance = variance.where(known["censored"] == 0, torch.inf)
        left = 1 / subjects.sum(1 / variance) if subjects else variance

        def pooled(values: Tensor) -> Tensor:
            return subjects.sum(values / variance) * left if subjects else values

        def mean(x: Tensor) -> Tensor:
            x = x if lower is None else x.maximum(lower.to(x))
            eta = self.predictor(x[:, own], None if z is None else z.double())
            return pooled(eta) + self.conditioned(w, x.to(w), error, known)[0]

        noise = left if self.groups is None else left + (2 * self.groups.log_sd).exp()
        return unscented.updated((loc, root), pooled(y), mean, noise, 0 if self.is_line else 2)

    def covariates(self, w: Tensor, *, error: ErrorLaw, z: Tensor | None = None) -> Tensor:
        """The model of x and w alone, for rows whose y is unknown. z may be their context."""
        with plate_of_rows(w, self.plate):
            x = self._true_value(w, z, error)
            self.filled(x, None if z is None else z[:, : self.context])
            return x

    def filled(
        self, x: Tensor, z: Any, subjects: Membership | None = None, sites: Any = None
    ) -> Any:
        """z, with particles like those of x in its gaps. See `covariates.imputed`."""
        if self.imputation is None:
            return z
        z = x.new_zeros(x.shape[-2], self.context) if z is None else z
        if not subjects:
            return covariates.imputed(self.imputation, x, z, sites)
        each = covariates.imputed(self.imputation, x, z[subjects.first], sites)
        return each.index_select(-2, subjects.index).where(z.isnan(), z)

    def learn(self, unknowns: Sequence[ErrorUnknowns]) -> None:
        """Take these as the unknowns of the error law."""
        self.errors = nn.ModuleList(unknowns) if unknowns else None

    def measuring(self, error: ErrorLaw) -> ErrorLaw:
        """The law as this model has learned it, if it is of the same study; and else as it is."""
        return error.using(self.errors or ())

    def given(self, w: Tensor, z: Tensor | None, error: ErrorLaw) -> Any:
        """What the prior is called on: z or None, and then any error sds or set values it takes.

        The columns of z that have gaps are zero.
        """
        if self.imputation is not None and z is not None:
            whole = nn.functional.pad(
                self.imputation.complete, (0, z.shape[-1] - self.context), value=1
            )
            z = z.nan_to_num() * whole.to(z)
        if isinstance(self.prior, WithExposures) and self.prior.assigned:
            z = torch.cat([w[:, :0] if z is None else z, w[:, self.prior.assigned]], 1)
        if not isinstance(self.prior, GivenErrorSize):
            return self.bent(z) if z is not None and z.shape[-1] else None
        # Who was validated or read again may depend on y, so an estimated error must not count.
        sd = error.sd(w) if (stated := error.stated_sd(w)) is None else stated
        sd = sd if error.exact is None else sd * ~error.exact
        return sd if z is None else self.bent(torch.cat([z, sd], 1))

    def bent(self, context: Tensor) -> Tensor:
        """What the law of x is given, after any further columns that follow from the z in it."""
        return context

    def _true_value(self, w: Tensor, z: Tensor | None, error: ErrorLaw) -> Tensor:
        error, z, lower = self.measuring(error), self.given(w, z, error), self.lower(w.shape[1])
        if isinstance(self.prior, WithExposures):
            return covariates.with_exposures(self.prior, w, z, error, lower)
        prior = None if self.prior is None or error.berkson else self.prior(z)
        return covariates.continuous(w, prior, error, lower)

    @property
    def binary(self) -> list[int]:
        """The columns of x that are 0 or 1."""
        return self.prior.binary if isinstance(self.prior, WithExposures) else []

    def lower(self, d: int) -> Tensor | None:
        """The least x, `(d,)`, if a parametric curve needs any of its columns to be positive."""
        if not (isinstance(curve := self.network, Parametric) and curve.positive):
            return None
        loc, scale = curve.x_units
        lower = [-loc[j] / scale[j] if j in curve.positive else -torch.inf for j in range(d)]
        return torch.tensor(lower, dtype=torch.float64)

    def prepare(self, rows: Rows, loc: Tensor, scale: Tensor) -> None:
        """Size the parts for these rows, whose w had `loc` taken off and was divided by `scale`."""
        self.to(rows.w)
        self.plate = SUBJECTS if rows.subjects else PLATE
        self.groups = RandomIntercept(rows.shares_groups) if rows.groups else None
        if self.prior is not None:
            self.prior.restart_in_standard_units()
            own = rows.measured()
            if own.weights is not None and not learned(self.prior):  # no likelihood will weigh it
                own = own.representative(len(own))
            given = self.given(own.w, own.z, own.error)
            z = own.z if given is None else given
            self.prior.prepare(*moments_of(own.w, own.error, z, self.prior.takes_gaps), loc, scale)
        if self.imputation is not None:
            self.imputation.begin(rows.z, rows.z_absent)
        self.repeat_terms()
        level = self.likelihood.prepare(rows.y, rows.w.shape[1], **rows.known)
        sd, exact = rows.error.complete.sd(rows.w), rows.error.complete.exact
        sd = sd if exact is None else sd * ~exact
        self.likelihood.expect_error(float(sd.square().sum(1).median()))
        self.offset.fill_(0.0 if self.is_parametric else level)
        if self.is_parametric:
            self.likelihood.learn_level()
        # Preparing may have made new parameters. Dropout has no place in a row's likelihood.
        for part in self.to(rows.w).eval().modules():
            if isinstance(part, Part):
                part.restart_in_standard_units()

    def repeat_terms(self) -> None:
        """Give each further category of a nominal y a copy of the terms' functions."""
        if isinstance(self.likelihood, Categorical):
            own = nn.ModuleDict({term.name: each for term, each in self.functions.items()})
            self.further = nn.ModuleList(deepcopy(own) for _ in self.likelihood.labels[2:])

    def _with(self, modules: Mapping[str, Any]) -> "RegressionModel":
        view = object.__new__(type(self))
        vars(view).update(vars(self), _modules={**self._modules, **modules, "further": None})
        return view

    def of_levels(self) -> list["RegressionModel"]:
        """For each category of a nominal y but the first, a logistic model with its terms."""
        views = [
            self._with({**each, "likelihood": Bernoulli()})
            for each in [self._modules, *self.further]
        ]
        for view, offset in zip(views, self.likelihood.offsets, strict=True):  # type: ignore[arg-type]
            vars(view)["_buffers"] = {**self._buffers, "offset": self.offset + offset}
        return views

    def link(self, x: Tensor, z: Tensor | None = None) -> Tensor:
        """What the likelihood takes: `predictor`, or for a nominal y each category's."""
        if self.further is None:
            return self.predictor(x, z)
        each = [self._with(own).predictor(x, z) for own in [self._modules, *self.further]]
        return torch.stack(each, -1)

    @property
    def functions(self) -> dict[ModelTerm, Any]:
        """Each term's."""
        return {term: self._modules[term.name] for term in self.terms}

    @property
    def bases(self) -> dict[ModelTerm, Basis]:
        """Those of them that are a `Basis`."""
        return {term: each for term, each in self.functions.items() if isinstance(each, Basis)}

    @property
    def is_line(self) -> bool:
        """Whether the function is a line, with or without product terms."""
        return isinstance(self.network, Linear | VaryingLine)

    @property
    def is_parametric(self) -> bool:
        """Whether the curve is a `me.Parametric`, which has its own level."""
        return isinstance(self.network, Parametric)

    @property
    def is_rigid(self) -> bool:
        """Whether the predictor has a fixed form, which its named parameters tell in full."""
        return self.is_line or self.is_parametric

    @property
    def is_restricted(self) -> bool:
        """Whether the predictor may be NaN at some x, which is then impossible."""
        return self.is_parametric

    @property
    def is_linearised(self) -> bool:
        """Whether draws of the predictor are linear in those of its weights, or are taken to be."""
        return all(getattr(each, "linearised", True) for each in self.functions.values())

    def uncentre(self, origin: Tensor) -> None:
        """Make a parametric curve that of the rows whose standardised z is `origin`."""
        if isinstance(self.effects, UncentredEffects):
            self.effects.origin.copy_(origin)

    def grid(
        self, fineness: int, w: Tensor, y: Tensor, *, error: ErrorLaw, z: Tensor, **known: Tensor
    ) -> Grid | IndexIntegral | None:
        """The rows' likelihood on nodes in one dimension, if it has that form.

        A curve's rows must differ only in w, y and error. A line may have many columns.
        """
        if type(self.network) is Linear and isinstance(self.prior, LowRankMixture):
            plain = self.further is None and self.imputation is None and "context" not in known
            exact = is_normal(error) and error.limits is None
            if plain and exact and type(self.likelihood) in set(NAMED.values()) - {Heteroscedastic}:
                return IndexIntegral(self, fineness, w, y, error, z, **known)
        kernel = isinstance(self.network, Basis) and self.network.has_kernel
        if not kernel or len(self.terms) > 1 or w.shape[1] > 1 or self.context or known:
            return None
        if self.errors or error.absent is not None or error.binary or error.exact is not None:
            return None
        if isinstance(self.prior, GivenErrorSize) or self.likelihood.response in (
            "positive",
            "categorical",
        ):
            return None
        return Grid.of(self, w, y, error, fineness)

    @contextmanager
    def approximated(self, on: bool = True) -> Iterator[None]:
        """Inside, the curves may be interpolated, as they are in training."""
        with ExitStack() as stack:
            for basis in self.bases.values():
                stack.enter_context(basis.approximated(on))
            yield

    def covers(self, x: Tensor, z: Tensor) -> bool:
        """Whether `approximated` is accurate at all these points."""
        return all(basis.covers(term.inputs(x, z)) for term, basis in self.bases.items())

    def missed_variance(self, x: Tensor, z: Tensor) -> Tensor:
        """The predictor's prior variance at `(points, d)` that its weights cannot express."""
        each = (basis.missed_variance(term.inputs(x, z)) for term, basis in self.bases.items())
        return sum(each, x.new_zeros(len(x)))

    @property
    def coefficients(self) -> Tensor:
        """z's linear effects."""
        return self.offset.new_zeros(0) if self.effects is None else self.effects.weights

    def inputs(self, x: Tensor, z: Tensor) -> Tensor:
        """What the network takes, for x `(..., rows, d)` and z `(rows, q)`."""
        return self.terms[0].inputs(x, z)

    def predictor(self, x: Tensor, z: Tensor | None = None) -> Tensor:
        """The mean of y on the link scale, `(..., rows)`. With no z, it is at z's mean."""
        eta, z = self.offset, x.new_zeros(self.context) if z is None else z
        for term in reversed(self.terms):  # the last have no particles, and so are cheap to add
            eta = term.value(self._modules[term.name], x, z) + eta  # type: ignore[arg-type]
        return eta

    @staticmethod
    def conditioned(
        w: Tensor, x: Tensor, error: ErrorLaw, known: dict[str, Tensor]
    ) -> tuple[Tensor | float, dict[str, Tensor]]:
        """What the error in w adds to the mean of y, and the known quantities it leaves."""
        related = error.response_shift(w, x)
        if related is None:
            return 0.0, known
        shift, kept = related
        return known["y_sd"] * shift, {**known, "y_sd": known["y_sd"] * kept}

    @torch.no_grad()
    def simulate(
        self,
        x: Any = None,
        *,
        w: Tensor,
        y: Tensor,
        error: ErrorLaw,
        z: Tensor,
        subjects: Membership | None = None,
        groups: Membership | None = None,
        context: Tensor | None = None,
        weights: Tensor | None = None,
        **known: Tensor,
    ) -> dict[str, Tensor]:
        """A fresh y given the true values x, shaped like w, and the arguments that change with it.

        x may come as the values of the latent sites, by name. Groups get fresh intercepts.
        """
        if sites := {name: known.pop(name) for name in list(known) if covariates.is_latent(name)}:
            x = covariates.joined(sites if x is None else sites | {"x": x}).to(w)
        x = x if error.exact is None else x.where(~error.exact, w)
        z = self.filled(x, z, subjects, sites) if sites else z
        shift, left = self.conditioned(w, x, error, known)
        x = x[subjects.index] if subjects else x
        if groups:
            shift = (
                shift
                + groups.spread(x.new_empty(groups.count).normal_()) * self.groups.log_sd.exp()
            )
        y, left = self.likelihood.simulate(self.link(x, z) + shift, x, y, **left)
        return {"y": y} | {name: value for name, value in left.items() if name != "y_sd"}

    def slopes(self, term: ModelTerm) -> Tensor | None:
        """A term's slopes along x, if it is a line."""
        function = self._modules[term.name]
        return function.weights[:-1] if isinstance(function, Linear | VaryingLine) else None

    def _penalty_of(self, term: ModelTerm, function: Any) -> Tensor:
        if not isinstance(function, Basis | Parametric | UncentredEffects):
            return (WeightPenalty.of(function) or WeightPenalty(self.weight_penalty))(function)
        if self.likelihood.ratio == "odds ratio" and (slopes := self.slopes(term)) is not None:
            return function.penalty() + (slopes / LOG_ODDS_SCALE).square().log1p().sum()
        return function.penalty()

    def penalties(self) -> dict[str, Tensor]:
        """Minus the log prior of each part, up to a constant, by the part's name."""
        parts = {"likelihood": self.likelihood, "x": self.prior, "groups": self.groups}
        parts["z"] = self.imputation
        found = {name: part.penalty() for name, part in parts.items() if part is not None}
        if self.errors:
            found["errors"] = reduce(add, (each.penalty() for each in self.errors))
        for number, own in enumerate(self.further or (), 3):
            view = self._with(own)
            found |= {
                f"{t.name}_{number}": view._penalty_of(t, f) for t, f in view.functions.items()
            }
        return found | {t.name: self._penalty_of(t, f) for t, f in reversed(self.functions.items())}

    def penalty(self) -> Tensor:
        return reduce(add, self.penalties().values())
