"""Signs that a fit should not be trusted."""

import warnings

from pyro_me.front.results import FitWarning
from pyro_me.front.state import State


def warn_of_trouble(state: State) -> None:
    """Warn the caller of `me.fit` of anything amiss."""
    if not state.history.finished:
        warnings.warn(
            "Training was interrupted, so this is the best fit up to then. Fit again to finish.",
            FitWarning,
            stacklevel=3,
        )
