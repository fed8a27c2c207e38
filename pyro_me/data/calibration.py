"""The regression of readings on reference values, in a validation study."""

from dataclasses import dataclass

import numpy as np

from pyro_me.data.scaling import Scaling

FEWEST_PAIRS = 5  # with fewer, the posterior of the error's sd has no variance
PAIRS_A_TERM = 5  # for each coefficient, once there are terms in z
LEAST_RELIABILITY = 0.05  # of noisy references, below which the slope has no usable estimate
LEAST_T = 2.0  # standard errors between the slope and zero


@dataclass(frozen=True)
class CalibrationLine:
    """w = intercept + slope · x + effects · z + u by least squares, as JSON values.

    Attributes:
        coefficients: The intercept, the slope, and the effects of `terms`.
        sd: That of the residuals.
        pairs: The number of rows in the study.
        centre: The means of x and the terms there.
        spread: Their sds.
        correlation: Their correlations.
        terms: The names of the columns of z that have an effect.
    """

    coefficients: list[float]
    sd: float
    pairs: int
    centre: list[float]
    spread: list[float]
    correlation: list[list[float]]
    terms: list[str]


def calibration_line(
    w: np.ndarray, x: np.ndarray, z: dict[str, np.ndarray], title: str, noise: float = 0.0
) -> CalibrationLine:
    """From `(pairs,)` readings and references, with those columns of z that the study can show.

    `noise` is the mean variance of the references' own errors, for which the line is corrected.
    """
    if len(w) < FEWEST_PAIRS:
        raise ValueError(
            f"Too few validated rows: {len(w)} have both {title} and its reference, and its "
            f"intercept, slope and sd need at least {FEWEST_PAIRS}, and dozens to be useful. "
            "Validate more rows, or give an error of known size."
        )
    if not np.ptp(x):
        raise ValueError(
            f"The reference of {title} is {x[0]:g} in every validated row, so the slope of the "
            "readings cannot be learned. Validate rows across the range of x."
        )
    design, terms = x[:, None], list[str]()
    for name, column in z.items() if len(w) >= PAIRS_A_TERM * (2 + len(z)) else ():
        wider = np.column_stack([design, column])
        if np.linalg.matrix_rank(Scaling.of(wider).forward(wider), 1e-6) == wider.shape[1]:
            design, terms = wider, [*terms, name]
    units = Scaling.of(design)
    design, centred = units.forward(design), w - w.mean()
    inverse = np.linalg.inv(gram := design.T @ design)
    slopes = inverse @ design.T @ centred
    sd = float(np.linalg.norm(centred - design @ slopes) / np.sqrt(len(w) - len(slopes) - 1))
    if sd <= 1e-9 * w.std():
        raise ValueError(
            f"{title} has no error in the validated rows: it is a line in its reference. Pass the "
            "readings as they were taken, not with the references put in their place."
        )
    if abs(slopes[0]) < LEAST_T * (se := sd * inverse[0, 0] ** 0.5):
        raise ValueError(
            f"The {len(w):,} validated rows do not show that {title} follows its reference: the "
            f"slope is {slopes[0] / units.scale[0]:.2g} ± {se / units.scale[0]:.2g}, so the "
            "readings may say nothing of x. Validate more rows, and check that the two line up."
        )
    if noise:
        slopes, sd = _corrected(slopes, sd, inverse * len(w), noise / units.scale[0] ** 2, title)
    slopes = slopes / units.scale
    coefficients = [float(w.mean() - slopes @ units.loc), *slopes.tolist()]
    moments = units.loc.tolist(), units.scale.tolist(), (gram / len(w)).tolist()
    return CalibrationLine(coefficients, sd, len(w), *moments, terms)


def _corrected(
    slopes: np.ndarray, sd: float, inverse: np.ndarray, noise: float, title: str
) -> tuple[np.ndarray, float]:
    """The slopes and the residual sd by moments. `inverse` is that of the design's correlation."""
    reliability = 1 - noise * inverse[0, 0]
    if reliability < LEAST_RELIABILITY:
        raise ValueError(
            f"The recalls differ as much within people as between them, so they do not show how "
            f"the true values vary, and cannot calibrate {title}. Take more recalls of each "
            "person, or of more people."
        )
    corrected = slopes + inverse[:, 0] * noise * slopes[0] / reliability
    # It is only a start, and must leave the readings some error.
    return corrected, max(sd**2 - noise * slopes[0] * corrected[0], sd**2 / 4) ** 0.5
