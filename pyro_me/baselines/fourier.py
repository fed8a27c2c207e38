"""Local polynomial smoothing, with or without deconvolution, by binning and the FFT."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial
from scipy import fft, special

MAX_BINS = 2**18
Transform = Callable[[np.ndarray], np.ndarray]


class Gaussian:
    """The normal density. Like `BandLimited`, it gives derivatives of its Fourier transform."""

    sd = 1.0

    def derivative(self, order: int, t: np.ndarray) -> np.ndarray:
        return (-1) ** order * special.eval_hermitenorm(order, t) * np.exp(-(t**2) / 2)


class BandLimited:
    """The kernel whose transform is `(1 - t²)^power` on [-1, 1], and zero outside.

    Dividing such a transform by the error's characteristic function always leaves it integrable.
    """

    def __init__(self, power: int) -> None:
        self.sd = float(np.sqrt(2 * power))
        transform = Polynomial([1, 0, -1]) ** power
        self.derivatives = [transform.deriv(order) for order in range(power)]

    def derivative(self, order: int, t: np.ndarray) -> np.ndarray:
        return np.where(t < 1, self.derivatives[order](t), 0.0)


@dataclass(frozen=True)
class Tabulated:
    """A curve through points, linear between them and level beyond the ends."""

    grid: np.ndarray
    values: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.interp(x.ravel(), self.grid, self.values)


@dataclass(frozen=True)
class Smoother:
    """A local polynomial of some degree, corrected for an error with characteristic function φ.

    The fit at `x` is the first entry of `S⁻¹T`, with `S[j, k] = Σ L_{j+k}(wᵢ - x)` and
    `T[j] = Σ yᵢ L_j(wᵢ - x)`. `L_k` has the Fourier transform of `(u/h)^k K(u/h)` divided by φ,
    so that its mean over the error is the weight that the true `xᵢ` would have had.
    """

    kernel: Gaussian | BandLimited
    degree: int
    characteristic: Transform | None = None

    def __call__(self, w: np.ndarray, y: np.ndarray, bandwidth: float) -> Tabulated:
        width = bandwidth * self.kernel.sd
        bins = int(np.clip(16 * np.ptp(w) / width, 128, MAX_BINS))
        grid, spacing = np.linspace(w.min(), w.max(), bins, retstep=True)
        # The padding stops one end of the data from wrapping round to the other.
        size = fft.next_fast_len(bins + int(24 * width / spacing), real=True)
        transforms = self._transforms(2 * np.pi * fft.rfftfreq(size, spacing), bandwidth)
        position = (w - grid[0]) / spacing
        counts, sums = (fft.rfft(_bin(position, v, size)) for v in (np.ones(len(w)), y - y.mean()))
        orders = np.arange(self.degree + 1)
        moments = fft.irfft(counts * transforms, size)[:, :bins].T
        targets = fft.irfft(sums * transforms[orders], size)[:, :bins].T

        # Deconvolution weights can be negative, so S may be near singular by chance. Nothing is
        # divided by less than about its sampling noise.
        share = 1e-6 if self.characteristic is None else 0.5
        floor = share * self.noise(len(w) / np.ptp(w), bandwidth) * len(w) / bins
        supported = moments[:, 0] > floor
        if not supported.any():
            return Tabulated(grid, np.full(bins, np.nan))
        moments, targets = moments[supported], targets[supported]
        # Fitting departures from the local mean makes that mean what the floor shrinks towards.
        level = targets[:, 0] / moments[:, 0]
        targets = targets - level[:, None] * moments[:, orders]
        sizes, axes = np.linalg.eigh(moments[:, orders[:, None] + orders])
        along = np.einsum("mjk,mj->mk", axes, targets) / np.maximum(sizes, floor)
        return Tabulated(grid[supported], y.mean() + level + (axes[:, 0] * along).sum(1))

    def noise(self, density: float, bandwidth: float) -> float:
        """The noise in the last entry of `S` over the total weight, at `density` rows per unit."""
        t, step = np.linspace(0, 6 / bandwidth, 600, retstep=True)
        power = np.abs(self._transforms(t, bandwidth)[-1]) ** 2
        return float(np.sqrt((power.sum() - power[0] / 2) * step / np.pi / density))

    def _transforms(self, t: np.ndarray, bandwidth: float) -> np.ndarray:
        """The transforms of `L_0` to `L_{2·degree}`, with u measured in widths of the kernel."""
        transforms = np.array(
            [
                (-1j / self.kernel.sd) ** k * self.kernel.derivative(k, t * bandwidth)
                for k in range(2 * self.degree + 1)
            ]
        )
        if self.characteristic is not None:
            transforms /= np.maximum(self.characteristic(t), 1e-100)
        return transforms


def _bin(position: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Share each value between the two nearest bins, in proportion to nearness."""
    left = position.astype(int)
    share = position - left
    return np.bincount(left, values * (1 - share), size) + np.bincount(
        left + 1, values * share, size
    )
