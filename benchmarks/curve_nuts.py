"""A curve's posterior by `posterior="sampled"`, against a long run of Pyro's NUTS.

    python -m benchmarks.curve_nuts

The two share the kernel and the priors, and nothing else. NUTS samples each row's x, the noise and
the kernel's hyperparameters, with the whole Gaussian process integrated out in closed form. So it
has no inducing points, no nodes and no sample of kernels.
"""

from collections.abc import Sequence

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.ops.stats import effective_sample_size
from torch import Tensor

import pyro_me as me
from benchmarks import ledger
from benchmarks.report import markdown
from pyro_me.networks.kernel import Kernel

SEED, ROWS, SD = 17000, 60, 0.3
POINTS = -1.5, -0.75, 0.0, 0.75, 1.5
WARM_UP = 200


def by_nuts(fit: me.Fit, w: np.ndarray, y: np.ndarray, draws: int) -> np.ndarray:
    """The curve at `POINTS`, and then sigma, `(draws, points + 1)`."""
    model, units = fit.model, fit._state.units
    curve, known = model.network, model.likelihood.known.double()
    readings, seen = torch.tensor(w), torch.tensor(units.y.forward(y)) - model.offset.double()

    def covariance(x: Tensor, state: dict[str, Tensor]) -> Tensor:
        """Of f at these points, with the noise of the first `ROWS` added."""
        points = curve._layer((x[:, None] - units.w.loc.item()) / units.w.scale.item())
        noise = (2 * state["log_sigma"]).exp() * (torch.arange(len(x)) < ROWS)
        return Kernel(state["kernel"], 1)(points, points) + noise.diag()

    def potential(state: dict[str, Tensor]) -> Tensor:
        root = torch.linalg.cholesky(covariance(x := state["x"], state))
        white = torch.linalg.solve_triangular(root, seen[:, None], upper=False)
        squares = white.square().sum() + x.square().sum() + ((readings - x) / SD).square().sum()
        of_sigma = (known * (-state["log_sigma"]).exp()).square().log1p() / 2
        return (
            squares / 2
            + root.diagonal().log().sum()
            + of_sigma
            + Kernel(state["kernel"], 1).penalty()
        )

    def drawn(state: dict[str, Tensor]) -> np.ndarray:
        joint = covariance(torch.cat([state["x"], readings.new_tensor(POINTS)]), state)
        root = torch.linalg.cholesky(joint + 1e-9 * torch.eye(len(joint)))
        white = torch.linalg.solve_triangular(root[:ROWS, :ROWS], seen[:, None], upper=False)[:, 0]
        f = model.offset + root[ROWS:] @ torch.cat([white, torch.randn(len(POINTS))])
        return np.append(
            units.y.inverse(f.numpy()), state["log_sigma"].exp().item() * units.y.scale
        )

    start = {"x": readings.clone(), "log_sigma": readings.new_tensor(-1.0)}
    start["kernel"] = Kernel.guess(1, amplitude=0.0)
    pyro.set_rng_seed(SEED)
    kernel = NUTS(
        potential_fn=potential, max_tree_depth=5, jit_compile=True, ignore_jit_warnings=True
    )
    chain = MCMC(kernel, draws, WARM_UP, start, disable_progbar=True)
    chain.run()
    states = chain.get_samples()
    return np.stack([drawn({n: v[k] for n, v in states.items()}) for k in range(draws)])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ledger.parser(__doc__)
    parser.add_argument("--draws", type=ledger.count, default=2000, help="of NUTS")
    options, rng = parser.parse_args(arguments), np.random.default_rng(SEED)
    x = rng.normal(size=ROWS)
    w, y = rng.normal(x, SD), rng.normal(np.sin(1.5 * x), SD)
    fit = me.fit(w, y, SD, prior=dist.Normal(0.0, 1.0), posterior="sampled", seed=SEED)
    ours = np.column_stack([fit.curve_draws(POINTS), fit.draws()["sigma"]])
    theirs = by_nuts(fit, w, y, options.draws)
    sizes = effective_sample_size(torch.tensor(theirs)[None]).tolist()

    def cell(draws: np.ndarray) -> str:
        return "{:.3f} ({:.3f} to {:.3f})".format(draws.mean(), *np.quantile(draws, [0.025, 0.975]))

    names = [*(f"f({point:g})" for point in POINTS), "`sigma`"]
    lines = [
        [
            name,
            cell(a),
            cell(b),
            f"{(a.mean() - b.mean()) / b.std():+.2f}",
            f"{a.std() / b.std():.2f}",
        ]
        for name, a, b in zip(names, ours.T, theirs.T, strict=True)
    ]
    ledger.Ledger("curve_nuts", options).publish(
        markdown(["", '`"sampled"`', "NUTS", "Gap in sds", "Ratio of sds"], lines),
        f"These are means and 95% intervals, for {ROWS} rows of sin(1.5x) with an error and a "
        f"noise of sd {SD}. NUTS took {options.draws:,} draws, which were worth "
        f"{min(sizes):,.0f} at worst.",
    )


if __name__ == "__main__":
    main()
