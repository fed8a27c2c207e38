"""`fit.source`: a fit's model as a page of plain Pyro."""

import textwrap

from pyro_me.model.regression import PLATE
from pyro_me.regression.state import State
from pyro_me.report.source import covariates, predictor, reported, response
from pyro_me.report.source.page import Page, remark, wrapped

_IMPORTS = "import pyro", "import pyro.distributions as dist", "import torch"
_WEIGHTS = (
    "me.train counts each row as many times as its weight. That repeats the fit's estimates, but "
    "not its intervals, which come from the sandwich variance."
)


def _legend(page: Page) -> list[str]:
    """What the columns of `fit.data` are."""
    state = page.state
    schema, units = state.schema, state.units
    rows = [
        (f"{side}[:, {j}]", name, scaling.loc[j], scaling.scale[j])
        for side, names, scaling in (("w", schema.w_names, units.w), ("z", schema.z_names, units.z))
        for j, name in enumerate(names)
    ]
    lines = [remark(state.formula.text)] if state.formula else []
    lines.append(remark("The arguments are fit.data, in standard units:"))
    for column, name, loc, scale in [*rows, ("y", schema.y_name, units.y.loc, units.y.scale)]:
        shifted = f"({name} {'-+'[int(loc < 0)]} {abs(loc):.6g}) / {scale:.6g}"
        lines.append(
            "#   " + remark(f"{column} = {name if (loc, scale) == (0, 1) else shifted}")[2:]
        )
    return lines


def _indented(lines: list[str]) -> list[str]:
    return [textwrap.indent(each, "    ") for each in lines]


def source(state: State) -> str:
    """The work of `Fit.source`."""
    page, model = Page(state), state.model
    covariates.write(page)
    added = response.intercepts(page)
    predictor.write(page)
    response.write(page, added)
    reported.write(page)

    weighted = state.table is not None and state.rows.weights is not None
    design = ["subjects"] * (model.plate != PLATE) + ["groups"] * (model.groups is not None)
    optional = [*model.known, *design, *["context"] * bool(design), *["weights"] * weighted]
    scaled = ", pyro.poutine.scale(scale=weights{})" * weighted
    body = [*page.unknowns, f'with pyro.plate("{model.plate}", len(w)){scaled.format("")}:']
    body += _indented(page.covariates)
    if model.plate != PLATE:
        scaled = scaled.format("[subjects.index]")
        body.append(f'with pyro.plate("{PLATE}", len(subjects.index)){scaled}:')
        page.response.insert(0, "x = x[..., subjects.index, :]")
    body += _indented(page.response)
    header = f"def model({', '.join(['w', 'z', 'error', *optional, 'y=None'])}):"
    notes = [remark(each) for each in textwrap.wrap(_WEIGHTS, 90)] * weighted
    imports = sorted({*_IMPORTS, *page.imports} - {"import pyro_me as me"})
    blocks = [
        "\n".join([*imports, "", "import pyro_me as me", "", *_legend(page), *notes]),
        *page.functions,
        "\n".join(map(wrapped, page.parts)),
        "\n".join([header, *map(wrapped, _indented(body))]),
    ]
    return "\n\n\n".join(filter(None, blocks)) + "\n"
