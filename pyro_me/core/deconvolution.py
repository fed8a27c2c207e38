"""A quick Gaussian mixture for x from noisy values, to start the priors at."""

import torch
from torch import Tensor

# The prior on a covariance counts as one extra row with this variance, in standard units.
PRIOR_VARIANCE = 0.1
_MOST_ROWS = 2000
_STEPS = 24
# How far apart the components start. Below 1 they overlap, so a smooth law starts smooth.
_SEPARATION = 0.85


def deconvolve(w: Tensor, error_variance: Tensor, components: int) -> tuple[Tensor, Tensor, Tensor]:
    """A few EM steps for w ~ Σₖ πₖ N(mₖ, Vₖ + diag(error_variance)), in float64.

    It leaves the global random state alone.

    Args:
        w: `(n, d)`, in standard units.
        error_variance: `(n or 1, d)`.
        components: The number of components, k.

    Returns:
        The weights `(k,)`, means `(k, d)` and covariances `(k, d, d)` of x.
    """
    n, d = w.shape
    per_row = len(error_variance) > 1
    # Per-row errors cost a d × d inverse for every row and component.
    most = max(_MOST_ROWS // d**2, 250) if per_row and d > 1 else _MOST_ROWS
    if n > most:
        rows = torch.randperm(n, generator=torch.Generator().manual_seed(0))[:most]
        w, error_variance = w[rows], error_variance[rows] if per_row else error_variance
    w, error_variance = w.double(), error_variance.double()
    mixture = _slices(w, error_variance, components)
    for _ in range(_STEPS):
        mixture = _em_step(w, error_variance.diag_embed(), *mixture)
    return mixture


def _regularised(covariance: Tensor, rows: Tensor) -> Tensor:
    prior = PRIOR_VARIANCE * torch.eye(covariance.shape[-1]).to(covariance)
    rows = rows[:, None, None]
    return (rows * (covariance + covariance.mT) / 2 + prior) / (rows + 1)


def _slices(w: Tensor, error_variance: Tensor, components: int) -> tuple[Tensor, Tensor, Tensor]:
    """Equal slices along the main axis of w, once it is shrunk to the variance of x."""
    centre = w.mean(0)
    reliability = 1 - error_variance.mean(0) / w.var(0, correction=0).clamp(min=1e-12)
    x = (w - centre) * reliability.clamp(min=0.1).sqrt()
    axis = torch.linalg.eigh(x.T @ x).eigenvectors[:, -1]
    slices = x[(x @ axis).argsort()].tensor_split(components)
    means = _SEPARATION * torch.stack([part.sum(0) / max(len(part), 1) for part in slices])
    rows = w.new_tensor([len(part) for part in slices])
    within = (x.T @ x - (rows * means.T) @ means) / len(w)
    return (rows + 1) / (rows + 1).sum(), centre + means, _regularised(within, rows)


def _em_step(
    w: Tensor, noise: Tensor, weights: Tensor, means: Tensor, covariances: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """With T = (V + noise)⁻¹ and the score r = T (w - m), a row's x is N(m + V r, V - V T V)."""
    total = covariances[:, None] + noise  # (k, n or 1, d, d)
    if w.shape[1] == 1:  # LAPACK is slow on thousands of 1 × 1 matrices
        precision, log_det = 1 / total, total.log()[..., 0, 0]
    else:
        precision, log_det = total.inverse(), total.logdet()
    offset = w - means[:, None]
    score = torch.einsum("knij,knj->kni", precision, offset)
    share = (weights.log()[:, None] - (log_det + (offset * score).sum(-1)) / 2).softmax(0)
    rows = share.sum(1)
    share = share / rows[:, None].clamp(min=1e-12)
    mean_score = torch.einsum("kn,kni->ki", share, score)
    score = score - mean_score[:, None]
    change = (share[..., None] * score).mT @ score - torch.einsum("kn,knij->kij", share, precision)
    return (
        (rows + 1) / (rows + 1).sum(),
        means + torch.einsum("kij,kj->ki", covariances, mean_score),
        _regularised(covariances + covariances @ change @ covariances, rows),
    )
