"""A formula's terms as JSON and tensors. Loading reads the formula again, and runs nothing."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from pyro_me.core.distributions import under
from pyro_me.data.formula import Formula, parse
from pyro_me.model.formula import Design, FormulaModel
from pyro_me.networks import GaussianProcess, Linear, Monotone
from pyro_me.networks.linear import Effects
from pyro_me.networks.varying import VaryingGaussianProcess

_KINDS = GaussianProcess, VaryingGaussianProcess, Monotone, Linear, Effects, nn.Identity
FUNCTIONS = {kind.__name__: kind for kind in _KINDS}


def pack(model: FormulaModel) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The JSON values and tensors of its formula, its design and its terms' functions."""
    functions, tensors = [], dict[str, Tensor]()
    for term, function in model.functions.items():
        options = function.options() if hasattr(function, "options") else {}
        functions.append({"class": type(function).__name__, "options": options})
        tensors |= {f"{term.name}.{key}": value for key, value in function.state_dict().items()}
    saved = {"text": model.formula.text, "by_row": model.formula.by_row}
    return saved | {"design": model.design.to_json(), "functions": functions}, tensors


def unpack(
    saved: Mapping[str, Any], tensors: Mapping[str, Tensor]
) -> tuple[Formula, Design, list[nn.Module]]:
    """The first arguments of `FormulaModel`."""
    design, functions = Design.from_json(saved["design"]), list[nn.Module]()
    for term, each in zip(design.terms, saved["functions"], strict=True):
        functions.append(FUNCTIONS[each["class"]](**each["options"]).double())
        functions[-1].load_state_dict(under(f"{term.name}.", tensors))
    return replace(parse(saved["text"]), by_row=saved["by_row"]), design, functions
