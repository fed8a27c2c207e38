"""What the checks must know of a regression, and those that it alone has."""

from itertools import combinations
from typing import Any

import numpy as np
import torch

from pyro_me import likelihoods
from pyro_me.checks import design, gross, identification, profile, remedies, stated
from pyro_me.checks.battery import quantile_residuals
from pyro_me.checks.categories import missed_bends
from pyro_me.checks.chi_square import excess_scatter
from pyro_me.checks.finding import Check, Findings
from pyro_me.checks.heterogeneity import unexplained_subjects
from pyro_me.checks.residuals import Response
from pyro_me.checks.second_opinion import second_opinion
from pyro_me.checks.suite import Answers, Suite
from pyro_me.checks.terms import Setting
from pyro_me.core.tensors import over_draws
from pyro_me.data.expressions import variables
from pyro_me.data.formula import Formula
from pyro_me.priors.exposures import WithExposures
from pyro_me.regression import parameters
from pyro_me.regression.state import State

_ANSWERS = parameters.W, parameters.Z, parameters.PRODUCT, parameters.CURVE


def column_order(state: State) -> list[int]:
    """The columns of w in the order of the model's sites. A category has only its first."""
    prior, d = state.model.prior, len(state.schema.w_names)
    if not isinstance(prior, WithExposures):
        return list(range(d))
    return [*prior.continuous, *prior.assigned, *(block[0] for block in prior.blocks)]


def _has_free_scale(likelihood: Any) -> bool | None:
    if isinstance(likelihood, likelihoods.Normal | likelihoods.StudentT):
        return likelihood.held is None
    if isinstance(likelihood, likelihoods.NegativeBinomial | likelihoods.Gamma):
        return True
    return None if next(likelihood.parameters(), None) is not None else False


def _flexible(formula: Formula) -> set[frozenset[str]]:
    curved = {frozenset([name]) for each in formula.smooths for name in variables(*each.inputs)}
    pairs = (
        pair for term in formula.terms().values() for pair in combinations(variables(*term), 2)
    )
    return curved | set(map(frozenset, pairs))


def _setting(state: State) -> Setting:
    model, schema = state.model, state.schema
    exact = dict(zip(schema.z_names, state.rows.z.cpu().T, strict=True))
    gaps = None if state.rows.z_absent is None else state.rows.z_absent.cpu()
    for j in () if gaps is None else gaps.any(0).nonzero()[:, 0].tolist():
        del exact[schema.z_names[j]]
    inside = model.z_inside and not model.is_rigid
    owners = [term.name for term in schema.terms for _ in term.names]
    return Setting(
        y=schema.y_name,
        columns=[schema.w_names[j] for j in column_order(state)],
        exact=exact,
        rigid=model.is_rigid or state.formula is not None,
        free_scale=_has_free_scale(model.likelihood),
        gaps=None if gaps is None else gaps[:, gaps.any(0)],
        remedies=remedies.of_fit(state),
        additive={
            name: owner
            for j, (name, owner) in enumerate(zip(schema.z_names, owners, strict=True))
            if not inside and j not in model.by
        },
        flexible=_flexible(state.formula) if state.formula else (),
    )


def residuals(state: State, seed: int, most: int | None = None) -> tuple[Response, torch.Tensor]:
    """Those of y; see `quantile_residuals`."""
    return quantile_residuals(state.solution.target, "y", seed, most)


class FitSuite(Suite[State]):
    """The checks of a result of `me.fit`."""

    def setting(self) -> Setting:
        return _setting(self.result)

    def own(self) -> list[Check]:
        state, (table, law) = self.result, self.result.training_data()
        own = gross.gross_outliers(state, self.setting().remedy("outliers"))
        own += (
            design.limits(table, law) + design.replicates(table, law) + design.matched_sets(table)
        )
        own += second_opinion(state)
        own += stated.error_size(table, law) + stated.readings_of_groups(table, law)
        return own + excess_scatter(state) + unexplained_subjects(state) + stated.signal(table, law)

    def has_answers(self) -> bool:
        return self.result.model.is_rigid

    def answers(self) -> Answers:
        state, model = self.result, self.result.model

        def log_prior() -> torch.Tensor:  # what an error's study says is data
            return sum(each.penalty() for each in model.errors or ()) - model.penalty()

        wanted = [source in _ANSWERS for source, _ in parameters.keys(state)]
        deviations = state.deviations[:: max(1, len(state.deviations) // identification.DRAWS)]
        draws = torch.from_numpy(parameters.draws(state, deviations)[:, wanted])
        names = parameters.names(state, *_ANSWERS)
        return Answers(names, draws, over_draws(model, deviations, log_prior))

    def further(self) -> Findings:
        state = self.result
        if state.model.further is not None:
            return Findings.of(missed_bends(state, self.setting()))
        if not state.model.is_parametric or state.schema.w_levels:
            return Findings()
        try:
            real = residuals(state, state.seed, profile.ROWS)[0]
        except ValueError as cause:
            return Findings.without("profile", cause)
        x = real.x[:, np.argsort(column_order(state))]
        return Findings.of(profile.far_values(state, real, x))
