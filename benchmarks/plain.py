"""Algorithm 1 of Hu, Ke and Liu as one would write it in stock Pyro, with nothing of pyro_me.

It has the paper's settings, but the plain gradient: `RenyiELBO` has no other. Its two traps are
avoided, since either would change the objective. The plate is not scaled to the full data, and
the penalty is the optimiser's weight decay rather than a site outside the plate.
"""

from collections.abc import Callable

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, RenyiELBO
from torch import Tensor, nn

PARTICLES, BATCH, WIDTH, RATE, PENALTY = 50, 512, 32, 1e-3, 1e-5


def network(inputs: int, depth: int, outputs: int) -> nn.Module:
    layers: list[nn.Module] = []
    for before in [inputs] + [WIDTH] * (depth - 1):
        layers += [nn.Linear(before, WIDTH), nn.ReLU()]
    return nn.Sequential(*layers, nn.Linear(WIDTH, outputs))


def pretrain(f: nn.Module, w: Tensor, y: Tensor, epochs: int) -> Tensor:
    """Regress y on w, and return the mean squared residual."""
    optimizer = torch.optim.Adam(f.parameters(), RATE, weight_decay=2 * PENALTY)
    for _ in range(epochs):
        for batch in torch.randperm(len(w)).split(BATCH):
            optimizer.zero_grad()
            nn.functional.mse_loss(f(w[batch])[:, 0], y[batch]).backward()
            optimizer.step()
    optimizer.zero_grad()
    return nn.functional.mse_loss(f(w)[:, 0], y).detach()


def fit(
    w: np.ndarray, y: np.ndarray, error: float, depths: tuple[int, int], epochs: int = 500
) -> Callable[[np.ndarray], np.ndarray]:
    """The fitted curve. `depths` are the hidden layers of f and of the encoder."""
    w = w.reshape(len(w), -1)
    n, d = w.shape
    w_loc, w_scale, y_loc, y_scale = w.mean(0), w.std(0), y.mean(), y.std()
    all_w, all_y, error_sd = (
        torch.tensor(values, dtype=torch.float32)
        for values in ((w - w_loc) / w_scale, (y - y_loc) / y_scale, error / w_scale)
    )
    f, encoder = network(d, depths[0], 1), network(d + 1, depths[1], 2 * d)
    variance = pretrain(f, all_w, all_y, epochs * 2 // 5)

    def model(w: Tensor, y: Tensor, log_sigma: Tensor) -> None:
        pyro.module("f", f)
        with pyro.plate("rows", len(w)):
            x = pyro.sample("x", dist.StudentT(3.0, torch.zeros(d), 2.0).to_event(1))
            pyro.sample("w", dist.Normal(x, error_sd).to_event(1), obs=w)
            pyro.sample("y", dist.Normal(f(x).squeeze(-1), log_sigma.exp()), obs=y)

    def guide(w: Tensor, y: Tensor, log_sigma: Tensor) -> None:
        pyro.module("encoder", encoder)
        mean, spread = encoder(torch.cat([w, y[:, None]], 1)).chunk(2, 1)
        with pyro.plate("rows", len(w)):
            pyro.sample("x", dist.Normal(mean, nn.functional.softplus(spread)).to_event(1))

    # The loss is a sum over a batch, and the penalty is per row.
    optimizer = pyro.optim.Adam({"lr": RATE, "weight_decay": 2 * PENALTY * min(n, BATCH)})
    elbo = RenyiELBO(num_particles=PARTICLES, max_plate_nesting=1, vectorize_particles=True)
    svi = SVI(model, guide, optimizer, elbo)
    with pyro.get_param_store().scope():
        for _ in range(epochs):
            log_sigma = (variance.log() / 2).requires_grad_()
            for batch in torch.randperm(n).split(BATCH):
                svi.step(all_w[batch], all_y[batch], log_sigma)
            # The epoch's slope in log σ is n - (the weighted residual sum of squares) / σ².
            variance = variance * (1 - log_sigma.grad / n)

    @torch.no_grad()
    def curve(x: np.ndarray) -> np.ndarray:
        standard = torch.tensor((x.reshape(-1, d) - w_loc) / w_scale, dtype=torch.float32)
        return y_loc + y_scale * f(standard)[:, 0].numpy()

    return curve
