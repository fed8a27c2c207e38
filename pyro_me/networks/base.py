"""What a regression function offers to the engine."""

from typing import NamedTuple

from torch import Tensor

from pyro_me.core.checks import count
from pyro_me.core.part import Part


class Effort(NamedTuple):
    """What an easy problem of 2,000 rows takes. With `tabulated`, particles are cheap."""

    steps: int
    particles: int
    batch_size: int
    tabulated: bool = False


# For a network that is trained by Adam alone, and for a model with no network.
DEEP, PARAMETRIC = Effort(750, 16, 250), Effort(100, 16, 500, tabulated=True)


class Network(Part):
    """A function from `(..., inputs)` to `(..., outputs)` that takes its units from the data."""

    effort = DEEP

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.inputs = count("inputs", inputs)

    @property
    def fresh(self) -> bool:
        """Whether its weights mean nothing yet, so that the engine may choose units and a start."""
        return not self.started

    def prepare(self, x: Tensor, margin: Tensor, error_sd: Tensor | float = 0.0) -> None:
        """Get ready for inputs like x, `(points, inputs)`, whose truth may lie `margin` away.

        `error_sd` is the typical sd of the error in each input.
        """

    def _in_output_units(self, values: Tensor) -> Tensor:
        units = self.output_units
        return values if units is None else units[0] + units[1] * values
