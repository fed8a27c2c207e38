"""The summary and the diagnostics of a user's model."""

from typing import Any

import numpy as np
import pyro
import torch

from pyro_me.core.tensors import flatten
from pyro_me.posterior.solution import Result
from pyro_me.report import diagnostics
from pyro_me.report.summary import Summary, training_facts

_DRAWS = 2000
_MOST_ENTRIES = 20  # of one site, in the table


def problems(result: Result) -> list[str]:
    """What is amiss, each with its remedy."""
    return [
        *result.notes,
        *diagnostics.training_problems(result.history, result.plan, result.solution),
    ]


def _reliability(result: Result) -> dict[str, float]:
    """That of each measured column, as for a regression, from a sample of the rows."""
    target, found = result.solution.target, dict[str, Any]()
    chunk = next(target.chunks(target.program.pieces(target.program.sample(20_000), 20_000)))
    for name, site in chunk.survey.sites.items():
        if seen := site["infer"].get("measurement"):
            ratios = seen.law.sd(seen.w).square().mean(0) / seen.law.center(seen.w).var(
                0, correction=0
            )
            shares = 1 / (1 + ratios) if seen.law.berkson else (1 - ratios).clamp(min=0)
            found |= _by_entry(name, shares.reshape(site["fn"].event_shape))
    return {name: float(share) for name, share in found.items()}


def _by_entry(name: str, values: torch.Tensor, lead: int = 0) -> dict[str, torch.Tensor]:
    """`name[i, j]` for each entry of the axes after the first `lead`."""
    entries = np.ndindex(*values.shape[lead:])
    return {name + str(list(at)) * bool(at): values[(..., *at)] for at in entries}


def diagnose(result: Result) -> diagnostics.Diagnostics:
    """The diagnostics of all the rows."""
    index = result.labels.indexes.get(result.solution.target.program.count)
    return diagnostics.diagnose(
        result.solution, result.history, index, _reliability(result), problems(result)
    )


def summary(result: Result) -> Summary:
    """The report, with the global sites and each `pyro.param` of the model."""
    import pandas as pd

    target, notes = result.solution.target, [f"Warning: {each}" for each in problems(result)]
    draws, lines, params = result.solution.draws(_DRAWS), {}, pyro.get_param_store()
    if held := draws.held():
        notes.append(f"{held:,} numbers are point estimates, whose uncertainty is left out.")
    names = [
        name
        for name, tensor in params.named_parameters()
        if tensor in set(target.unknowns.tensors) and "$$$" not in name
    ]
    drawn = [[params[name].clone() for name in names] for _ in draws] if names else []
    values = draws.sites | {
        name: torch.stack(each) for name, each in zip(names, zip(*drawn, strict=True), strict=True)
    }
    for name, each in values.items():
        if each[0].numel() > _MOST_ENTRIES:
            notes.append(f"{name} has {each[0].numel():,} entries, and is not in the table.")
            continue
        for label, entry in _by_entry(name, each.double().cpu(), 1).items():
            lines[label] = flatten(
                [entry.mean(), entry.std(), *entry.quantile(entry.new_tensor([0.025, 0.975]))]
            ).tolist()
    tables = {"Measurement": pd.Series(_reliability(result), dtype=float).to_frame("reliability")}
    tables["Parameters"] = pd.DataFrame.from_dict(
        lines, "index", columns=["estimate", "se", "2.5%", "97.5%"]
    )
    facts = {"Rows": f"{target.program.count:,}"}
    if target.unknowns.modules:
        facts["Modules"] = ", ".join(type(module).__name__ for module in target.unknowns.modules)
    facts |= training_facts(result.history, result.solution)
    title = getattr(target.program.model, "__name__", type(target.program.model).__name__)
    title += " (UNFINISHED)" * (not result.history.finished)
    return Summary(
        title, facts, {key: table for key, table in tables.items() if len(table)}, tuple(notes)
    )
