"""One reading for each subject, repeated on its rows: checking that, and counting it once."""

import numpy as np
import torch

from pyro_me.core.membership import Membership
from pyro_me.data import Table
from pyro_me.data.identifiers import Identifiers
from pyro_me.errors import Correlated
from pyro_me.errors.base import ErrorLaw
from pyro_me.errors.replicated import Replicated
from pyro_me.regression.context import subject_means


def require_one_reading(subjects: Identifiers, readings: np.ndarray) -> None:
    """Refuse `(n, d)` readings that differ within a subject."""
    if differing := subjects.varying(readings):
        raise ValueError(
            f"w differs between the rows of subjects {differing}, but a subject has one true value "
            "and one reading, repeated on its rows. If these are replicates, put each occasion in "
            "a column of its own, and pass what me.errors.from_replicates makes of them. If the "
            "true value itself changes from row to row, pass the labels as groups= instead."
        )


def require_one_error(subjects: Identifiers, law: ErrorLaw, w: np.ndarray) -> None:
    """Refuse a law that does not give each subject's reading one error."""
    if isinstance(law.complete, Correlated):
        raise ValueError(
            "error=Correlated(...) ties one error in w to one in y, and with subjects a reading "
            "has several y. Average each subject's rows and leave subjects out, or use error=sd."
        )
    if not law.per_row:
        return
    covariance = law.covariance(torch.from_numpy(w)).expand(len(w), -1, -1)
    if differing := subjects.varying(covariance.detach().numpy()):
        raise ValueError(
            f"error differs between the rows of subjects {differing}, but a subject has one "
            "reading. Repeat that reading's error on all of the subject's rows."
        )


def require_one_gap(subjects: Identifiers, table: Table) -> None:
    """Refuse gaps in a covariate that changes within a subject."""
    if table.z_absent is None:
        return
    gappy = np.where(table.z_absent, np.nan, table.z)[:, table.z_absent.any(0)]
    if differing := subjects.varying(gappy):
        raise ValueError(
            f"z has gaps in a column that differs between the rows of subjects {differing}, and "
            'missing="model" fills one value for each subject. Copy a known value to all of its '
            "subject's rows. For a covariate that changes, fill the gaps in or leave those rows "
            "out."
        )


def mean_z(table: Table) -> np.ndarray:
    """z, with each subject's mean on all its rows. Of spells at risk, only the first counts."""
    if not table.subjects:
        return table.z
    subjects = Membership.of(torch.tensor(table.subjects.codes))
    entry = torch.tensor(table.known["entry"]) if "entry" in table.known else None
    return subject_means(torch.tensor(table.z), subjects, entry).numpy()


def counted_once(law: Replicated, subjects: Identifiers, absent: np.ndarray) -> Replicated:
    """The law with the degrees of freedom of its subjects, if it was estimated from their rows.

    Rows that repeat a subject's replicates weigh it more, and tell nothing new.
    """
    share = law.arguments()["share"][0].diagonal(dim1=1, dim2=2).numpy()
    spare = np.where(absent, 0, 1 / share - 1)[subjects.first]  # replicates beyond the first
    sizes = np.bincount(subjects.codes)[:, None]
    of_rows = (sizes * spare).sum(0)
    if law.dof <= spare.sum(0).min() or law.dof < 0.9 * of_rows.min() - 1 / share.min():
        return law
    repeats = (sizes**2 * spare).sum(0) / of_rows.clip(min=1)  # Satterthwaite's
    return law.with_freedom(max(1.0, law.dof / max(1.0, repeats.max())))
