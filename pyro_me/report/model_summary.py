"""The summary and the diagnostics of a user's model."""

from typing import Any

from pyro_me.checks import of_model
from pyro_me.posterior.solution import Result
from pyro_me.report import diagnostics, model_parameters
from pyro_me.report.model_parameters import by_entry
from pyro_me.report.summary import ENDS, Summary, training_facts

_MOST_ENTRIES = 20  # of one site, in the table


def problems(result: Result) -> list[str]:
    """What is amiss, each with its remedy."""
    return [
        *of_model.problems_found(result),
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
            found |= by_entry(name, shares.reshape(site["fn"].event_shape))
    return {name: float(share) for name, share in found.items()}


def diagnose(result: Result) -> diagnostics.Diagnostics:
    """The diagnostics of all the rows."""
    index = result.labels.indexes.get(result.solution.target.program.count)
    found = _reliability(result), problems(result), of_model.findings(result)
    return diagnostics.diagnose(result.solution, result.history, index, *found)


def summary(result: Result) -> Summary:
    """The report, which leads with the table of the model's named unknowns."""
    import pandas as pd

    target, notes = result.solution.target, [f"Warning: {each}" for each in problems(result)]
    draws = result.solution.draws()
    if held := draws.held():
        notes.append(f"{held:,} numbers are point estimates, whose uncertainty is left out.")
    shown = {}
    for name, each in (draws.sites | model_parameters.parameter_draws(draws)).items():
        if (entries := each[0].numel()) > _MOST_ENTRIES:
            notes.append(f"{name} has {entries:,} entries, and is not in the table.")
        else:
            shown[name] = each
    tables = {
        "Parameters": model_parameters.table(shown, result.solution.settled).rename(columns=ENDS),
        "Measurement": pd.Series(_reliability(result), dtype=float).to_frame("reliability"),
    }
    facts = {"Rows": f"{target.program.rows:,}"}
    if target.program.ragged:
        facts["Rows"] += f", in {target.program.count:,} units of {target.program.plate!r}"
    if target.unknowns.modules:
        facts["Modules"] = ", ".join(type(module).__name__ for module in target.unknowns.modules)
    facts |= training_facts(result.history, result.solution)
    facts["Posterior"] = result.solution.drawn_from.method
    facts["Checks"] = of_model.findings(result).describe()
    title = getattr(target.program.model, "__name__", type(target.program.model).__name__)
    title += " (UNFINISHED)" * (not result.history.finished)
    return Summary(
        title, facts, {key: table for key, table in tables.items() if len(table)}, tuple(notes)
    )
