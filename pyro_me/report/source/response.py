"""The part of a model's source that observes y."""

from copy import deepcopy
from typing import Any

import torch

from pyro_me import likelihoods
from pyro_me.errors import Correlated
from pyro_me.likelihoods.grouped import SD_FREEDOM, SD_SCALE
from pyro_me.regression import parameters
from pyro_me.report.source.page import Page, remark

_RATE = "eta.exp()", "exposure * eta.exp()"


def _report(page: Page, name: str, code: str) -> None:
    """A row of `fit.parameters` that is in the units of y."""
    scale = page.literal(page.state.units.y.scale)
    page.unknowns.append(f"pyro.deterministic({page.literal(name)}, {scale} * {code})")


def _scale(page: Page, noisy: Any) -> str:
    """That of a real y."""
    noise = page.literal(noisy.held) if noisy.held is not None else "noise"
    if noisy.held is None:
        flat = "dist.HalfNormal(w.new_ones(())).mask(False)"
        prior = f"-0.5 * torch.log(noise**2 + {float(noisy.known) ** 2:.4g})"
        page.unknowns += [
            f"noise = pyro.sample({page.site('noise')}, {flat})",
            f"pyro.factor({page.site('prior_of_noise')}, {prior})",
        ]
        _report(page, "sigma", "noise")
    return f"({noise}**2 + y_sd**2).sqrt()" if "y_sd" in page.model.known else noise


def _plain(page: Page) -> str | None:
    """The law of y as one of Pyro's, if it is."""
    likelihood, known = page.model.likelihood, set(page.model.known)
    kind = type(likelihood)
    if kind is likelihoods.Normal and known <= {"y_sd"}:
        return f"dist.Normal(eta, {_scale(page, likelihood)})"
    if (
        isinstance(likelihood, likelihoods.StudentT)
        and kind is likelihoods.StudentT
        and known <= {"y_sd"}
    ):
        if likelihood.df is None:
            page.unknowns.append('df = pyro.sample("df", dist.Gamma(w.new_tensor(2.0), 0.1))')
        return f"dist.StudentT({likelihood.df or 'df'}, eta, {_scale(page, likelihood)})"
    return {
        likelihoods.Bernoulli: "dist.Bernoulli(logits=eta)",
        likelihoods.Binomial: "dist.Binomial(trials, logits=eta)",
        likelihoods.Poisson: f"dist.Poisson({_RATE['exposure' in known]})",
    }.get(kind)


def _settings(page: Page, likelihood: Any) -> list[str]:
    """What a fresh likelihood of ours must be told of the data."""
    lines = []
    if isinstance(likelihood, likelihoods.Normal | likelihoods.StudentT):
        if likelihood.held is not None:
            return [f"likelihood.hold({page.literal(likelihood.held)})"]
        variance = float(likelihood.known) ** 2
        return [f"likelihood.expect_error({variance:.4g})"]
    fresh: Any = type(likelihood)(**likelihood.options()).to(page.state.units.dtype)
    if isinstance(likelihood, likelihoods.ProportionalHazards):
        knots = likelihood.knots().cpu()
        lines += [
            f"likelihood.prepare(torch.tensor({page.literal(knots)}), 1)  {remark('Its knots.')}"
        ]
        fresh.prepare(knots, 1)
        middle, likelihood = knots[len(knots) // 2], deepcopy(likelihood).cpu()
        wanted, given = (each.baseline().at(middle)[1] for each in (likelihood, fresh))
        constant = fresh.constant + (wanted / given).log() - likelihood.level
        lines.append(f"likelihood.constant.fill_({page.literal(constant)})")
    else:
        for name, values in likelihood.named_buffers():
            if name != "span" and not torch.equal(values.cpu(), fresh.get_buffer(name)):
                lines.append(f"likelihood.{name}.copy_(torch.tensor({page.literal(values)}))")
    for name, values in likelihood.named_parameters():
        if values.requires_grad != fresh.get_parameter(name).requires_grad:
            lines.append(f"likelihood.{name}.requires_grad_({values.requires_grad})")
    return lines


def _law(page: Page) -> str:
    if (plain := _plain(page)) is not None:
        return plain
    likelihood = page.model.likelihood
    page.part("likelihood", likelihood, "likelihoods", "likelihood")
    if "deepcopy" not in page.parts[-1]:
        page.parts += _settings(page, likelihood)
    known = "".join(f", {name}={name}" for name in page.model.known)
    page.likelihood = page.sampled("likelihood")
    return f"{page.likelihood}(eta, x{known})"


def intercepts(page: Page) -> list[str]:
    """Sample any random intercepts, and give the lines that add them."""
    if page.model.groups is None:
        return []
    sd, levels = page.name("sd_of_groups"), page.name("intercepts")
    half_t = f"dist.FoldedDistribution(dist.StudentT({SD_FREEDOM}, w.new_zeros(()), {SD_SCALE}))"
    page.unknowns.append(f"{sd} = pyro.sample({page.site(sd)}, {half_t})")
    (row,) = (name for name in parameters.names(page.state, parameters.NOISE) if "groups" in name)
    _report(page, row, sd)
    sample = f"{levels} = pyro.sample({page.site(levels)}, dist.Normal(0.0, {sd}))"
    if page.model.groups.shared:
        page.unknowns += ['with pyro.plate("groups", groups.count):', f"    {sample}"]
        return [f"eta = eta + {levels}[..., groups.index]"]
    page.covariates.append(f"{sample}  {remark('Each group has one true value.')}")
    return [f"eta = eta + {levels}" + "[..., subjects.index]" * (page.model.plate != "rows")]


@torch.no_grad()
def write(page: Page, added: list[str]) -> None:
    """After the lines that are `added` to the predictor."""
    page.response += added
    if page.state.error is not None and isinstance(page.state.error.complete, Correlated):
        page.response += [
            remark("The error in w is correlated with that in y."),
            "shift, kept = error.response_shift(w, x)",
            "eta, y_sd = eta + y_sd * shift, y_sd * kept",
        ]
    law = _law(page)
    page.response.append(f"pyro.sample({page.site('y')}, {law}, obs=y)")
