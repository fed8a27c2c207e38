"""Observed sites whose rows belong to the units of another plate, as after `x[..., person]`."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from pyro.distributions import TorchDistribution
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.overrides import TorchFunctionMode

from pyro_me.core.membership import Membership
from pyro_me.core.pyro_internals import is_deterministic
from pyro_me.infer.sites import Site

ADVICE = (
    "For data in long form, observe the site in a plate of its own that holds no latent site, and "
    "give each of its rows one unit's values by one vector of positions, as in x[..., person]."
)


class Nested(NamedTuple):
    """Under `site["infer"]["nested"]`: the `members` of each unit of the `plate`."""

    plate: str
    members: Membership


def members_of(site: Site, plate: str) -> Membership | None:
    """Which unit of the plate each row of the site belongs to, if it is nested there."""
    nested = (site["infer"] or {}).get("nested")
    return nested.members if nested and nested.plate == plate else None


def nest(site: Site, nested: Nested) -> None:
    """Mark a site. The model may share its dict of options with other sites."""
    site["infer"] = site["infer"] | {"nested": nested}


class Clustered(TorchDistribution):
    """A law of a plate's responses that may tie its entries together, within independent clusters.

    Each entry keeps particles of its own, and all their combinations are summed over.

    Attributes:
        clusters: Those of the entries; None if it ties none together.
    """

    clusters: Membership | None

    def given(self, value: Tensor, log_weights: Tensor) -> Tensor:
        """What it adds to the log weights of the other sites, both `(particles, entries)`.

        The sums then weigh each entry's particles given the whole of its cluster, and their
        log-mean-exps add up to the cluster's log likelihood, with its gradient.
        """
        raise NotImplementedError

    def rules_out(self, value: Tensor) -> Tensor:
        """Where a row's value is impossible whatever the other rows hold, in the batch shape."""
        raise NotImplementedError


def clusters_of(site: Site) -> Membership | None:
    """Those of a site's law, if it has any."""
    return site["fn"].clusters if isinstance(site["fn"], Clustered) else None


class _Gathers(TorchFunctionMode):
    """Notes each vector of positions that picks from a tensor, with the length of that axis."""

    def __init__(self) -> None:
        super().__init__()
        self.found: list[tuple[int, Tensor]] = []

    def _note(self, source: Tensor, axis: int, index: Any) -> None:
        if isinstance(index, Tensor | np.ndarray) and index.ndim == 1:
            index = index if isinstance(index, Tensor) else torch.tensor(index.copy())
            if index.dtype in (torch.int32, torch.int64):
                self.found.append((source.shape[axis], index.to(source.device, torch.long)))

    def __torch_function__(
        self, func: Callable, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result, name = func(*args, **kwargs or {}), getattr(func, "__name__", "")
        if name == "index_select" and len(args) == 3:
            self._note(*args)
        elif name == "__getitem__":
            keys = [k for k in (args[1] if type(args[1]) is tuple else args[1:]) if k is not None]
            dots = next((place for place, key in enumerate(keys) if key is ...), len(keys))
            for place, key in enumerate(keys):
                self._note(args[0], place if place < dots else place - len(keys), key)
        return result


class Nesting(Messenger):
    """Marks some sites as nested in a plate, if the model spreads its units by just one index.

    Args:
        plate: The plate of units, at `dim=-1`.
        names: The observed sites.
    """

    def __init__(self, plate: str, names: Collection[str]) -> None:
        super().__init__()
        self.plate, self.names = plate, names

    def __enter__(self) -> Self:
        self._gathers, self._units = _Gathers().__enter__(), 0
        return super().__enter__()

    def __exit__(self, *failure: Any) -> None:
        super().__exit__(*failure)
        self._gathers.__exit__(*failure)

    def _pyro_sample(self, site: Site) -> None:
        frame = next((each for each in site["cond_indep_stack"] if each.dim == -1), None)
        if frame is None or is_deterministic(site):
            return
        if frame.name == self.plate:
            self._units = frame.size
        elif site["name"] in self.names and site["is_observed"]:
            found = [
                index % units
                for units, index in self._gathers.found
                if (units, len(index)) == (self._units, frame.size)
            ]
            if found and all(torch.equal(index, found[0]) for index in found):
                nest(site, Nested(self.plate, Membership(found[0], self._units)))
