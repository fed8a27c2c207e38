"""`me.load`."""

from collections.abc import Callable, Mapping
from typing import Any

import pyro

from pyro_me.api.categorical import fit_of
from pyro_me.api.trained import Trained
from pyro_me.core.archive import PathLike
from pyro_me.core.isolation import isolated
from pyro_me.core.pyro_internals import private_store
from pyro_me.regression.units import read_device
from pyro_me.storage import files, fits, models
from pyro_me.storage.parts import Mismatch


def load(
    path: PathLike,
    *,
    function: Any = None,
    prior: Any = None,
    likelihood: Any = None,
    error: Any = None,
    device: Any = "cpu",
    model: Callable[..., Any] | None = None,
    guide: Callable[..., Any] | None = None,
    data: Mapping[str, Any] | None = None,
) -> Any:
    """Read what a result's `save` wrote. The file holds no code, and none is run from it.

    So a part that you wrote yourself is passed again, made as it was for `me.fit`. It is copied,
    given the saved weights, and refused unless it then gives the saved values. A model
    of your own is passed again too, and its modules are given their weights in place.

    Args:
        path: The file.
        function: Your own `torch.nn.Module`, if the fit has one.
        prior: Your own subclass of `me.priors.Prior`, or a distribution of no standard family.
        likelihood: Your own subclass of `me.likelihoods.Likelihood`.
        error: Your error law, if it is a distribution of no standard family.
        device: The torch device to put the fit on.
        model: For a result of `me.train`, its model.
        guide: Its guide, if that was no `AutoEncoder`.
        data: Those of its arguments that the file does not hold.

    Returns:
        A `Fit`, or what `me.train` returns.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is damaged, is no saved fit or is of a newer format; or a part of
            your own is missing or is not the one that was trained.
    """
    device = read_device(device)
    parts = {"function": function, "prior": prior, "likelihood": likelihood, "error": error}
    own = {"model": model, "guide": guide, "data": data}
    earlier = pyro.get_param_store().get_state()
    with files.reading(path) as (details, tensors), isolated(0):
        source, unused = ("me.fit", own) if "schema" in details else ("me.train", parts)
        for name in (name for name, value in unused.items() if value is not None):
            raise Mismatch(
                f"{path} holds a result of {source}, which takes no {name}: leave it out."
            )
        if "schema" in details:
            return fit_of(fits.unpack(details, tensors, parts, device))
        with private_store() as store:
            result = Trained(models.unpack(details, tensors, earlier, device, model, guide, data))
            state = store.get_state()
    pyro.get_param_store().set_state(state)
    return result
