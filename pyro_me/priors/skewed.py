"""The default law of x, for a quantity whose error grows with it."""

from torch import Tensor

from pyro_me.priors import adaptive

_SKEW_SD = 1.0  # a log-normal with a relative sd of 40% has a skew of about 0.8


class SkewedMixture(adaptive.AdaptiveMixture):
    """An `AdaptiveMixture` whose components may be far from symmetric.

    Such quantities, as intakes and concentrations, have long right tails. The readings' skew is
    shared between x and its error, so a prior that held x near symmetry would overstate the error
    of the high readings, and with it the slope.
    """

    def penalty(self) -> Tensor:
        loosened = adaptive.SKEW_SD**-2 - _SKEW_SD**-2
        return super().penalty() - loosened * self.skew.square().sum() / 2
