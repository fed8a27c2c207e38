"""What every saved result holds: how training went, the guide and the posterior."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Any

import torch

from pyro_me.core.distributions import under
from pyro_me.guides import AutoEncoder
from pyro_me.posterior.found import Posterior
from pyro_me.posterior.result import Result
from pyro_me.storage.parts import Tensors, mark_started, prefixed
from pyro_me.training.loop import History
from pyro_me.training.plan import Plan


def pack_result(result: Result) -> tuple[dict[str, Any], Tensors]:
    """The JSON values and tensors of its fields. A guide of another kind is left out."""
    history, guide = asdict(result.history), result.guide
    details, tensors = pack_posterior(result.method, result.saved)
    tensors["losses"] = torch.tensor(history.pop("losses"))
    details |= {"history": history, "plan": asdict(result.plan), "guide": None}
    details |= {"seed": result.seed, "notes": result.notes}
    if isinstance(guide, AutoEncoder):
        details["guide"] = {
            "options": guide.options(),
            "sampling": guide.sampling,
            "layout": guide.layout,
        }
        tensors |= prefixed("guide.", guide.state_dict())
    return details, tensors


def unpack_result(details: Any, tensors: Tensors, device: torch.device) -> dict[str, Any]:
    """The fields of a `Result` by name, but for the guide, which needs the model."""
    return {
        "history": History(losses=tensors["losses"].cpu().numpy(), **details["history"]),
        "plan": Plan(**details["plan"]),
        "seed": details["seed"],
        "notes": tuple(details["notes"]),
        "method": details["method"],
        "saved": _unpack_posterior(details, tensors, device),
    }


def unpack_guide(model: Callable[..., Any], saved: Any, tensors: Tensors) -> AutoEncoder:
    """The `AutoEncoder` that a file holds."""
    guide = AutoEncoder(model, **saved["options"])
    guide.sampling = saved["sampling"]
    guide.assemble(saved["layout"])
    guide.load_state_dict(under("guide.", tensors), assign=True)
    mark_started(guide)
    return guide


def pack_posterior(method: str, found: Posterior | None) -> tuple[dict[str, Any], Tensors]:
    """The JSON values and tensors of a posterior; with None, of how to find it."""
    if found is None:
        return {"method": method, "posterior": None}, {}
    tensors = prefixed("hyperparameters.", found.hyperparameters)
    tensors["deviations"] = found.deviations.float()
    if found.diverging is not None:
        tensors["diverging"] = found.diverging
    saved = {"method": found.method, "problems": found.problems, "chains": found.chains}
    saved |= {"earlier": found.earlier, "unlearned": found.unlearned}
    return {"method": method, "posterior": saved}, prefixed("posterior.", tensors)


def _unpack_posterior(details: Any, tensors: Tensors, device: torch.device) -> Posterior | None:
    if not (saved := details["posterior"]):
        return None
    own = {name: value.to(device) for name, value in under("posterior.", tensors).items()}
    words, drawn = (saved["method"], tuple(saved["problems"])), under("hyperparameters.", own)
    found = Posterior(own["deviations"], *words, saved["chains"], drawn, own.get("diverging"))
    return replace(found, earlier=saved["earlier"], unlearned=saved.get("unlearned", 0.0))
