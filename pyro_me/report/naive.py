"""The fit that ignores the error, which plots and the summary set beside the corrected one."""

from weakref import WeakKeyDictionary

from pyro_me.regression.rescaling import rescaled
from pyro_me.regression.state import Fitted, State

_states: "WeakKeyDictionary[State, State]" = WeakKeyDictionary()


def naive_fit(fit: Fitted) -> Fitted:
    """The same model fitted as if w were exact. It is kept for as long as the fit is."""
    state = fit._state
    if state not in _states:
        _states[state] = rescaled(state, 0.0)
    return type(fit)(_states[state])
