"""The base of our trainable parts: priors, likelihoods, networks and guides."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from pyro.poutine.runtime import am_i_wrapped, effectful
from torch import Tensor, nn

_announced = ContextVar("announced", default=False)


@contextmanager
def unannounced() -> Iterator[None]:
    """Keep parts from announcing their parameters, for callers that already hold them."""
    token = _announced.set(True)
    try:
        yield
    finally:
        _announced.reset(token)


@effectful(type="param")
def _announce(label: str, parameter: Tensor) -> Tensor:
    # SVI finds the leaf through `.unconstrained()`. A view carries that attribute, so that the
    # parameter itself stays picklable.
    view = parameter.view_as(parameter)
    view.unconstrained = lambda: parameter  # type: ignore[attr-defined]
    return view


class Part(nn.Module):
    """A module that shows its parameters to Pyro's `SVI` when called inside a model or guide.

    The parameters stay in the module and never enter Pyro's global store, so no `pyro.module`
    is needed and two parts of one kind cannot collide.
    """

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if _announced.get() or not am_i_wrapped():
            return super().__call__(*args, **kwargs)
        for key, parameter in self.named_parameters():
            if parameter.requires_grad:
                label = f"{type(self).__name__}@{id(self):x}.{key}"
                _announce(label, parameter, name=label)
        with unannounced():
            return super().__call__(*args, **kwargs)

    def options(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values: with `state_dict` they rebuild the part."""
        return {}
