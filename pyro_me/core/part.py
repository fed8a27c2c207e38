"""The base of our trainable parts: priors, likelihoods, networks and guides."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from pyro.poutine.runtime import am_i_wrapped, effectful
from torch import Tensor, nn

from pyro_me.core.param_store import is_stored, register

_announced = ContextVar("announced", default=False)
_NEARLY_NONE = 1e-6  # an sd
_UNITS = ("input_units", "output_units")


@contextmanager
def unannounced() -> Iterator[None]:
    """Keep parts from announcing their parameters, for callers that already hold them."""
    token = _announced.set(True)
    try:
        yield
    finally:
        _announced.reset(token)


def under_engine() -> bool:
    """Whether what is called now runs under our engine, which has examined the model already."""
    return _announced.get()


def announcing() -> bool:
    """Whether a part that is called now runs under Pyro's own tools, and not under our engine."""
    return am_i_wrapped() and not _announced.get()


@effectful(type="param")
def _announce(label: str, parameter: Tensor, constraint: Any) -> Tensor:
    # SVI finds the leaf through `.unconstrained()`, which a view can carry without being pickled.
    view = parameter.view_as(parameter)
    view.unconstrained = lambda: parameter  # type: ignore[attr-defined]
    return view


def units_of(values: Tensor) -> Tensor:
    """The mean and the sd of each column of `(rows, d)` values, `(2, d)`. An sd of 0 becomes 1."""
    sd = values.double().std(0, correction=0) if values.numel() else values.new_ones(0)
    return torch.stack([values.double().mean(0), sd.where(sd > 0, 1.0)]).to(values)


def standardised(values: Tensor, units: Tensor | None) -> Tensor:
    """(values - loc) / scale, for `units` of a loc and a scale."""
    return values if units is None else (values - units[0]) / units[1]


def _holding(module: nn.Module, values: Mapping[Tensor, Tensor]) -> Any:
    """A shallow copy of a module, with other values for some of its parameters."""
    twin = object.__new__(type(module))
    vars(twin).update(
        vars(module),
        _is_sampled=True,
        _parameters={
            k: v if v is None else values.get(v, v) for k, v in module._parameters.items()
        },
        _modules={k: v if v is None else _holding(v, values) for k, v in module._modules.items()},
    )
    return twin


class Part(nn.Module):
    """A module that shows its parameters to Pyro's `SVI` when called inside a model or guide.

    No `pyro.module` is needed. Its entries in the parameter store are named after its class, with
    `_2`, `_3` and so on for further parts of that class, so two cannot collide.

    Attributes:
        input_units: The loc and scale, `(2, columns)`, that take its input to the standard units
            in which its parameters live. None leaves the input as it is.
        output_units: Likewise for its output.
        standard: Whether its data come in standard units, so that it needs none of its own.
        started: Whether the engine has trained it, so that it goes on from where it stands.
    """

    input_units: Tensor | None
    output_units: Tensor | None
    standard = False
    started = False
    _is_sampled = False

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name in _UNITS:
            self.register_buffer(name, None)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if _announced.get() or self._is_sampled:
            return super().__call__(*args, **kwargs)
        if am_i_wrapped():
            for name, tensor in register(self, restore=not self.started).items():
                if tensor.requires_grad:
                    _announce(name, tensor, constraint=constraints.real, name=name)
        elif is_stored(self):
            register(self, restore=not self.started)
        with unannounced():
            return super().__call__(*args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        for tensor in self.state_dict(keep_vars=True).values():
            vars(tensor).pop("unconstrained", None)  # a weak reference that the store leaves
        return super().__getstate__()

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any, **kw: Any) -> None:
        for name in _UNITS:
            units = state_dict.get(prefix + name)
            setattr(self, name, None if units is None else units.clone())
        super()._load_from_state_dict(state_dict, prefix, *args, **kw)

    def restart_in_standard_units(self) -> None:
        """Have the engine start this part afresh, on data that are standardised already."""
        self.input_units = self.output_units = None
        self.standard, self.started = True, False

    def sampled(self, name: str) -> Self:
        """This part with its parameters as the latent site `name`, so that NUTS can sample them.

        Call it in a model, outside any plate, and use the result in place of the part. Under
        `me.train`, which learns them anyway, it is the part itself.
        """
        tensors = [tensor for tensor in self.parameters() if tensor.requires_grad]
        if not (announcing() and tensors):
            return self
        # The site has no density of its own, and a tool that only draws from it gets the estimate.
        here = torch.cat([tensor.detach().flatten() for tensor in tensors])
        flat = pyro.sample(name, dist.Normal(here, _NEARLY_NONE).to_event(1).mask(False))
        pieces = flat.reshape(-1, len(here))[0].split([tensor.numel() for tensor in tensors])
        twin = _holding(
            self, {t: piece.view_as(t) for t, piece in zip(tensors, pieces, strict=True)}
        )
        pyro.factor(f"prior_of_{name}", -twin.penalty())
        return twin

    def penalty(self) -> Tensor:
        """Minus the log prior of the parameters, up to a constant."""
        return torch.zeros(())

    def reported(self) -> dict[str, Tensor]:
        """Its unknowns that mean something to a reader, by name, for the table of parameters."""
        return {}

    def other_starts(self) -> list[dict[Tensor, Tensor]]:
        """Values of some of its parameters at which another mode may lie."""
        return []

    def learning_rates(self) -> dict[Tensor, float]:
        """Adam's peak rate for the weights of any network in it. The rest take Newton steps."""
        return {}

    def options(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values: with `state_dict` they rebuild the part."""
        return {}
