"""The part of a model's source that samples each row's true values, and any gaps in z."""

from typing import Any

from pyro_me.model.formula import FormulaModel
from pyro_me.priors import Fixed, GivenErrorSize
from pyro_me.priors.base import VAGUE_SD
from pyro_me.priors.exposures import LOGIT_SD, WithExposures
from pyro_me.report.source.page import Page, remark


def _bends(page: Page) -> list[str]:
    """The blocks that let the law of x follow a formula's exact terms."""
    if not isinstance(page.model, FormulaModel):
        return []
    design, blocks = page.model.design, []

    def column(expression: Any) -> str:
        code = page.expression(expression, z="given")
        return (
            code.replace("]", ", None]") if isinstance(expression, str) else f"({code})[..., None]"
        )

    for bend in design.bends:
        knots, levels = (f"w.new_tensor({page.literal(v)})" for v in (bend.knots, bend.levels))
        page.covariates += [
            f"{(name := page.name('bends'))} = {column(bend.expression)} - {knots}",
            f"{name} = ({name}**2 + {bend.width}**2).sqrt() - {levels}",
        ]
        blocks.append(name if bend.factor is None else f"{name} * {column(bend.factor)}")
    return [*map(column, design.derived), *blocks]


def _given(page: Page) -> str:
    """What the law of x is given; nothing if that has no columns."""
    model, lines, prior = page.model, page.covariates, page.model.prior
    if prior is None or isinstance(prior, Fixed) or not prior.context:
        return ""
    given, first = "context" if page.state.units.context else "z", len(lines)
    if model.imputation is not None:
        gaps = [column for block in model.imputation.blocks for column in block]
        given = f"{given}.index_fill(1, torch.tensor({gaps}), 0.0)"
    lines.append(f"given = {given}")
    blocks = [*_bends(page), "given"]
    if isinstance(prior, WithExposures) and prior.assigned:
        blocks.append(f"w[:, {prior.assigned}]")
    if isinstance(prior, GivenErrorSize):
        blocks.append("error.sd(w) * (1 if error.exact is None else ~error.exact)")
    if len(blocks) == 1 and given.isidentifier():
        del lines[first:]
        return given
    lines.insert(first, remark("What the law of x is given."))
    lines += [f"given = torch.cat([{', '.join(blocks)}], -1)"] * (len(blocks) > 1)
    return "given"


def _continuous(page: Page, prior: Any, path: str, own: list[int] | None, given: str) -> None:
    """The columns `own` of x, or all of them."""
    w, error = ("w", "error") if own is None else (f"w[:, {own}]", f"error.of_columns({own})")
    site = page.site("x")
    if isinstance(prior, Fixed):
        scaling = [each[own or slice(None)] for each in vars(page.state.units.w).values()]
        loc, scale = (f"w.new_tensor({page.literal(each)})" for each in scaling)
        page.parts.append(
            f"law_of_x = {page.distribution(prior.distribution, f'{path}.distribution')}"
        )
        page.covariates += [
            remark("This law of x is in the units of the data."),
            f"mean, sd = {loc}, {scale}",
            f"values = mean + sd * {w}, {error}.standardized(-mean / sd, 1 / sd)",
            f"x = me.true_value({site}, values[0], prior=law_of_x, error=values[1])",
            "x = (x - mean) / sd",
        ]
        return
    law = ""
    if prior is not None:
        page.part("law_of_x", prior, "priors", path)
        law = f"prior={page.sampled('law_of_x')}({given}), "
    page.covariates.append(f"x = me.true_value({site}, {w}, {law}error={error})")


def _regression(page: Page, name: str, inputs: list[str], shape: list[int], sd: float) -> str:
    """An intercept plus a line in the inputs, with `shape[1]` outputs."""
    weights = page.normal(f"law_of_{name}", shape, sd)
    if not inputs:
        return f"{weights}[..., 0, :]"
    page.covariates.append(f"inputs = {page.beside(inputs)}[..., None]")
    return f"{weights}[..., 0, :] + (inputs * {weights}[..., 1:, :]).sum(-2)"


def _against_first(logits: str) -> str:
    return f"dist.Categorical(logits=torch.nn.functional.pad({logits}, (1, 0)))"


def _exposures(page: Page, prior: WithExposures, given: str) -> None:
    names, lines, columns = page.state.schema.w_names, page.covariates, dict[int, str]()
    inputs, width = [given] * bool(given), 1 + prior.context + len(prior.continuous)
    if prior.base is not None:
        _continuous(page, prior.base, "prior.base", prior.continuous, given)
        columns |= {j: f"x[..., {k}, None]" for k, j in enumerate(prior.continuous)}
        inputs.append("x")
    for j in prior.assigned:
        own, error = page.name(names[j]), f"error.of_columns([{j}])"
        lines.append(
            f"{own} = me.true_value({page.site(f'true_{own}')}, w[:, [{j}]], error={error})"
        )
        columns[j] = own
    for block in prior.blocks:
        own, error = page.name(names[block[0]].partition("[")[0]), f"error.of_columns({block[:1]})"
        logits, site = (
            _regression(page, own, inputs, [width, len(block)], LOGIT_SD),
            page.site(f"true_{own}"),
        )
        rest = f"prior={own}, error={error}"
        if len(block) == 1:
            lines += [
                f"{own} = dist.Bernoulli(logits=({logits})[..., 0])",
                f"{own} = me.true_value({site}, w[:, {block[0]}], {rest})[..., None]",
            ]
        else:
            lines += [
                f"{own}, level = {_against_first(logits)}, torch.arange(1, {len(block) + 1})",
                f"{own} = me.true_value({site}, (w[:, {block}] * level).sum(1), {rest})",
                f"{own} = ({own}[..., None] == level).to(w)",
            ]
        columns[block[0]], inputs, width = own, [*inputs, own], width + len(block)
    lines.append(f"x = {page.beside([columns[j] for j in sorted(columns)])}")


def _gaps(page: Page, imputation: Any) -> None:
    """Each covariate with gaps is regressed on x, the complete ones and the earlier ones."""
    lines, names, has_subjects = (
        page.covariates,
        page.state.schema.z_names,
        page.model.plate != "rows",
    )
    z = "z[subjects.first]" if has_subjects else "z"
    inputs, filled = [f"{z}[:, {imputation.others}]"] * bool(imputation.others) + ["x"], {}
    for k, (block, count) in enumerate(zip(imputation.blocks, imputation.levels, strict=True)):
        own = page.name(names[block[0]].partition("[")[0])
        lines += [
            remark(f"The gaps in {own}."),
            f"values = {z}[:, {block}]",
            "absent = values[:, 0].isnan()",
        ]
        eta = _regression(page, own, inputs, list(imputation.weights[k].shape), VAGUE_SD)
        gap, seen = page.site(f"gap_in_{own}"), page.site(f"{own}_seen")
        if count:
            lines += [
                f"{own} = {_against_first(eta)}",
                f"level = w.new_tensor({page.literal(imputation.codes(k))})",
                "score = (values[:, None].nan_to_num() - level).abs().sum(-1).argmin(1)",
                f"pyro.sample({seen}, {own}.mask(~absent), obs=score)",
                f"{own} = level[pyro.sample({gap}, {own})]",
            ]
        else:
            log_sd = page.normal(f"log_sd_of_{own}", [], VAGUE_SD)
            lines += [
                f"{own} = dist.Normal(({eta})[..., 0], {log_sd}.exp())",
                f"pyro.sample({seen}, {own}.mask(~absent), obs=values[:, 0].nan_to_num())",
                f"score = pyro.sample({gap}, dist.Normal(w.new_zeros(()), 1.0))",
                f"{own} = ({own}.loc + {own}.scale * score)[..., None]",
            ]
        lines.append(f"{own} = {own}.where(absent[:, None], values)")
        inputs, filled[block[0]] = [*inputs, own], own + "[..., subjects.index, :]" * has_subjects
    columns = {j: f"z[:, [{j}]]" for j in imputation.others} | filled
    lines.append(f"z = {page.beside([columns[j] for j in sorted(columns)])}")


def write(page: Page) -> None:
    """Afterwards x is `(..., true values, d)`, and z has no gaps."""
    prior, given = page.model.prior, _given(page)
    if isinstance(prior, WithExposures):
        _exposures(page, prior, given)
    else:
        _continuous(page, prior, "prior", None, given)
    if page.model.imputation is not None:
        _gaps(page, page.model.imputation)
