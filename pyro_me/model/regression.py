"""The model that `me.fit` writes."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, cast

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor, nn

from pyro_me.core.membership import Membership
from pyro_me.core.part import Part, announcing
from pyro_me.errors.base import ErrorLaw, ErrorUnknowns
from pyro_me.errors.incomplete import moments_of
from pyro_me.infer.nesting import Nested
from pyro_me.likelihoods import Likelihood, Normal
from pyro_me.likelihoods.grouped import RandomIntercept
from pyro_me.model import unscented
from pyro_me.model.grid import Grid
from pyro_me.model.restricted import Restricted, filled
from pyro_me.model.rows import Rows
from pyro_me.model.true_value import true_value
from pyro_me.networks.basis import COEFFICIENT_SD, Basis
from pyro_me.networks.linear import Effects, Linear, UncentredEffects
from pyro_me.networks.mlp import WEIGHT_PENALTY
from pyro_me.networks.parametric import Parametric
from pyro_me.networks.varying import VaryingLine
from pyro_me.priors import GivenErrorSize, Prior
from pyro_me.priors.exposures import WithExposures

PLATE, SUBJECTS = "rows", "subjects"
EXPOSURE = "exposure_"  # and its column: the site of a yes-or-no x
# Of a Cauchy prior on a logistic line's slopes. The error blurs a step, so the likelihood does not
# fall as a slope grows, and with few rows a vague prior would put the posterior far out.
LOG_ODDS_SCALE = 2.5


def plate_of_rows(w: Tensor, name: str = PLATE) -> pyro.plate:
    """The plate of the rows of `w`."""
    return pyro.plate(name, len(w), device=str(w.device))


def _continuous(w: Tensor, prior: Any, error: ErrorLaw, lower: Tensor | None) -> Tensor:
    infer: Any = {"lower": lower}
    with nullcontext() if lower is None else poutine.infer_config(config_fn=lambda _: infer):
        return true_value("x", w, prior=prior, error=error)


def joined(sites: Mapping[str, Tensor]) -> Tensor:
    """x with all its columns, from the values of the model's latent sites."""
    binary = {int(name.removeprefix(EXPOSURE)): v for name, v in sites.items() if name != "x"}
    if not binary:
        return sites["x"]
    columns = list(sites["x"].unbind(-1)) if "x" in sites else []
    for j in sorted(binary):
        columns.insert(j, binary[j])
    return torch.stack(columns, -1)


class RegressionModel(Part):
    """x ~ prior(z), w ~ error(x), y ~ likelihood(offset + network(x) + z · coefficients).

    All of it is in standard units. Its sites are `x`, `x_measured`, `y` and the factor `penalty`.
    A yes-or-no column j is not in `x`, and has the sites `exposure_j` and `exposure_j_measured`.
    With `subjects`, x and w lie in a plate of that name, and y in the plate of rows. With `groups`,
    the law of y has their random intercepts integrated out.

    Args:
        network: The regression function, from `(points, inputs)` to `(points, 1)`.
        prior: The law of x; None under a Berkson error.
        likelihood: The law of y.
        context: The number of columns of z.
        z_inside: Whether z is an input of the network, after x, rather than a linear term.
        weight_penalty: What the network's sum of squared weights is multiplied by, unless it is
            a `Basis` or `Parametric`, which have priors of their own.
        known: The names of the per-row quantities that the likelihood is given.
        by: The columns of z that are inputs of the network, after x, and linear terms as well.

    Attributes:
        errors: The unknowns of an error law that was estimated, or None.
        groups: The sd of the random intercepts, or None.
        plate: The name of the plate of true values.
    """

    offset: Tensor
    errors: Any
    groups: Any
    plate = PLATE
    by: tuple[int, ...] = ()

    def __init__(
        self,
        network: nn.Module,
        prior: Prior | None,
        likelihood: Likelihood,
        context: int = 0,
        z_inside: bool = False,
        weight_penalty: float = WEIGHT_PENALTY,
        known: tuple[str, ...] = (),
        by: tuple[int, ...] = (),
    ) -> None:
        super().__init__()
        effects = UncentredEffects if isinstance(network, Parametric) else Effects
        # Their order is that of the parameters in a saved covariance.
        self.network, self.effects = network, effects(context) if context and not z_inside else None
        self.likelihood = likelihood
        self.add_module("groups", None)
        self.add_module("errors", None)
        self.prior = prior
        self.context, self.z_inside, self.weight_penalty = context, z_inside, weight_penalty
        self.known = known
        self.by = by
        self.register_buffer("offset", torch.zeros(()))
        if isinstance(network, Basis):
            network.weight_sd = min(network.weight_sd, COEFFICIENT_SD)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if announcing():  # the engine adds the penalties of all parts by itself
            pyro.factor("penalty", -self.penalty())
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
        **known: Tensor,
    ) -> Tensor:
        """Run the model on y `(rows,)`, and w `(rows, d)` or `(subjects, d)`.

        `context` is what the law of x is given, if that is not z.
        """
        with (plate := plate_of_rows(w, self.plate)):
            x = self._true_value(w, z if context is None else context, error)
        infer: Any = {"nested": Nested(self.plate, subjects)} if subjects else {}
        if self._locates_by_y:
            infer["updates"] = {"x": partial(self._given_y, w, z, error, known, subjects)}
        with plate_of_rows(subjects.index) if subjects else plate:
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
        eta = self.predictor(x, z) + shift
        defined = ~eta.isnan() if self.is_parametric else None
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
        if type(self.likelihood).forward is not Normal.forward or self.binary:
            return False
        precise = self.likelihood.held is not None or self.plate == SUBJECTS
        return self.is_parametric or (self.is_line and precise)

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

        lower = self._lower(w.shape[1])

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
        return unscented.updated((loc, root), pooled(y), mean, noise, 2 * self.is_parametric)

    def covariates(self, w: Tensor, *, error: ErrorLaw, z: Tensor | None = None) -> Tensor:
        """The model of x and w alone, for rows whose y is unknown. z may be their context."""
        with plate_of_rows(w, self.plate):
            return self._true_value(w, z, error)

    def learn(self, unknowns: Sequence[ErrorUnknowns]) -> None:
        """Take these as the unknowns of the error law."""
        self.errors = nn.ModuleList(unknowns) if unknowns else None

    def measuring(self, error: ErrorLaw) -> ErrorLaw:
        """The law as this model has learned it, if it is of the same study; and else as it is."""
        return error.using(self.errors or ())

    def given(self, w: Tensor, z: Tensor | None, error: ErrorLaw) -> Any:
        """What the prior is called on: z or None, and then the rows' error sds if it takes them."""
        if not isinstance(self.prior, GivenErrorSize):
            return z if z is not None and z.shape[-1] else None
        # Who was validated or read again may depend on y, so an estimated error must not count.
        sd = error.sd(w) if (stated := error.stated_sd(w)) is None else stated
        sd = sd if error.exact is None else sd * ~error.exact
        return sd if z is None else torch.cat([z, sd], 1)

    def _true_value(self, w: Tensor, z: Tensor | None, error: ErrorLaw) -> Tensor:
        error, z, lower = self.measuring(error), self.given(w, z, error), self._lower(w.shape[1])
        if isinstance(self.prior, WithExposures):
            return self._with_exposures(self.prior, w, z, error, lower)
        prior = None if self.prior is None or error.berkson else self.prior(z)
        return _continuous(w, prior, error, lower)

    @staticmethod
    def _with_exposures(
        prior: WithExposures, w: Tensor, z: Tensor | None, error: ErrorLaw, lower: Tensor | None
    ) -> Tensor:
        columns, own = dict[int, Tensor](), prior.continuous
        if prior.base is not None:
            lower = None if lower is None else lower[own]
            x = _continuous(w[:, own], prior.base(z), error.of_columns(own), lower)
            columns |= zip(own, x.unbind(-1), strict=True)
        for k, j in enumerate(prior.binary):
            law = dist.Bernoulli(logits=prior.logits(k, columns, z))
            columns[j] = true_value(
                f"{EXPOSURE}{j}", w[:, j], prior=law, error=error.of_columns([j])
            )
        return torch.stack(torch.broadcast_tensors(*(columns[j] for j in range(prior.dim))), -1)

    @property
    def binary(self) -> list[int]:
        """The columns of x that are 0 or 1."""
        return self.prior.binary if isinstance(self.prior, WithExposures) else []

    def _lower(self, d: int) -> Tensor | None:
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
            given = self.given(own.w, own.z, own.error)
            moments = moments_of(own.w, own.error, own.z if given is None else given)
            self.prior.prepare(*moments, loc, scale)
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

    @property
    def is_line(self) -> bool:
        """Whether the function is a line, with or without product terms."""
        return isinstance(self.network, Linear | VaryingLine)

    @property
    def is_parametric(self) -> bool:
        """Whether the curve is a user's formula: it has its own level, and may be NaN at some x."""
        return isinstance(self.network, Parametric)

    def uncentre(self, origin: Tensor) -> None:
        """Make a parametric curve that of the rows whose standardised z is `origin`."""
        if isinstance(self.effects, UncentredEffects):
            self.effects.origin.copy_(origin)

    def grid(
        self, fineness: int, w: Tensor, y: Tensor, *, error: ErrorLaw, z: Tensor, **known: Tensor
    ) -> Grid | None:
        """The rows' likelihood on a `Grid`, if they differ only in w, y and error."""
        kernel = isinstance(self.network, Basis) and self.network.has_kernel
        if not kernel or w.shape[1] > 1 or self.context or known:
            return None
        if self.errors or error.absent is not None or error.binary or error.exact is not None:
            return None
        if isinstance(self.prior, GivenErrorSize):
            return None
        return Grid.of(self, w, y, error, fineness)

    def approximated(self, on: bool = True) -> AbstractContextManager:
        """A context in which f may be interpolated, as it is in training."""
        return self.network.approximated(on) if isinstance(self.network, Basis) else nullcontext()

    @property
    def coefficients(self) -> Tensor:
        """z's linear effects."""
        return self.offset.new_zeros(0) if self.effects is None else self.effects.weights

    def inputs(self, x: Tensor, z: Tensor | None) -> Tensor:
        """What the network takes, for x `(..., rows, d)` and z `(rows, q)`; None is z's mean."""
        if not (self.z_inside or self.by):
            return x
        z = x.new_zeros(self.context) if z is None else z
        z = z[..., list(self.by)] if self.by else z
        return torch.cat([x, z.expand(*x.shape[:-1], -1)], -1)

    def predictor(self, x: Tensor, z: Tensor | None = None) -> Tensor:
        """The mean of y on the link scale, `(..., rows)`."""
        inputs = self.inputs(x, z)
        eta = self.network(inputs.reshape(-1, inputs.shape[-1])).reshape(x.shape[:-1])
        if self.effects is None:
            return eta + self.offset
        z = x.new_zeros(self.context) if z is None else z
        return eta + (self.offset + self.effects(z)[..., 0])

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
        **known: Tensor,
    ) -> dict[str, Tensor]:
        """A fresh y given the true values x, shaped like w, and the arguments that change with it.

        x may come as the values of the latent sites, by name. Groups get fresh intercepts.
        """
        if sites := {name: known.pop(name) for name in list(known) if name.startswith(EXPOSURE)}:
            x = joined(sites if x is None else sites | {"x": x})
        x = x if error.exact is None else x.where(~error.exact, w)
        shift, left = self.conditioned(w, x, error, known)
        x = x[subjects.index] if subjects else x
        if groups:
            shift = (
                shift
                + groups.spread(x.new_empty(groups.count).normal_()) * self.groups.log_sd.exp()
            )
        y, left = self.likelihood.simulate(self.predictor(x, z) + shift, x, y, **left)
        return {"y": y} | {name: value for name, value in left.items() if name != "y_sd"}

    def penalty(self) -> Tensor:
        parts: list[Any] = [self.likelihood, self.prior, self.effects, self.groups]
        parts += self.errors or ()
        total: Any = sum(part.penalty() for part in parts if part is not None)
        if self.is_line and self.likelihood.ratio == "odds ratio":
            slopes = cast(Basis, self.network).weights[:-1]
            total = total + (slopes / LOG_ODDS_SCALE).square().log1p().sum()
        if isinstance(self.network, Basis | Parametric):
            return total + self.network.penalty()
        squares = sum(weights.square().sum() for weights in self.network.parameters())
        return total + self.weight_penalty * squares
