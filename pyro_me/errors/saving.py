"""An error law from the JSON values and tensors that a file holds."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from pyro_me.core.distributions import under
from pyro_me.errors.additive import Additive
from pyro_me.errors.asymmetric import Asymmetric
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.berkson import Berkson
from pyro_me.errors.by_column import ByColumn
from pyro_me.errors.correlated import Correlated
from pyro_me.errors.incomplete import Incomplete
from pyro_me.errors.independent import Laplace, Normal, StudentT
from pyro_me.errors.lognormal import LogNormal
from pyro_me.errors.misclassified import Accuracy, Confusion, Misclassified, MisclassifiedLevels
from pyro_me.errors.multivariate import MultivariateNormal
from pyro_me.errors.questionnaire import Questionnaire, QuestionnaireUnknowns
from pyro_me.errors.replicated import (
    ReplicateCovariance,
    ReplicatedMultivariateNormal,
    ReplicatedNormal,
)
from pyro_me.errors.validated import CalibrationUnknowns, Validated
from pyro_me.errors.varying import VaryingError, VaryingReplicates

_SAVED: tuple[type[ErrorLaw], ...] = (
    Additive,
    Asymmetric,
    Correlated,
    Laplace,
    LogNormal,
    Misclassified,
    MisclassifiedLevels,
    MultivariateNormal,
    Normal,
    Questionnaire,
    ReplicatedMultivariateNormal,
    ReplicatedNormal,
    StudentT,
    Validated,
    VaryingReplicates,
)
_UNKNOWNS = (
    Accuracy,
    CalibrationUnknowns,
    Confusion,
    QuestionnaireUnknowns,
    ReplicateCovariance,
    VaryingError,
)
UNKNOWNS = {kind.__name__: kind for kind in _UNKNOWNS}


def from_state(saved: dict[str, Any], tensors: Mapping[str, Tensor]) -> ErrorLaw:
    """The law whose `state()` gave these JSON values and tensors."""
    if saved["law"] == "Berkson":
        return Berkson(from_state(saved["of"], tensors))
    if saved["law"] == "Incomplete":
        law = from_state(saved["of"], tensors)
        return Incomplete(law, tensors["absent"], tensors["absent_spread"], tensors.get("limits"))
    if saved["law"] == "ByColumn":
        columns = enumerate(saved["of"])
        return ByColumn([from_state(each, under(f"{j}.", tensors)) for j, each in columns])
    for kind in _SAVED:
        if kind.__name__ == saved["law"]:
            return kind._restore(saved, tensors)
    raise ValueError(
        f"The saved error law {saved['law']!r} is unknown. The file is damaged, or needs a newer "
        "pyro_me."
    )
