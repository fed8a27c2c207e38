"""The guide of the latent values in one plate of rows."""

from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions.transforms import ReshapeTransform

from pyro_me.guides import joints
from pyro_me.guides.sites import Site, is_discrete, start_of, transform_of
from pyro_me.infer.sites import core


class Inputs(nn.Module):
    """Joins and standardises what is known of each row, leaving out repeats."""

    loc: Tensor
    factor: Tensor

    def __init__(self, inputs: dict[str, Tensor]) -> None:
        super().__init__()
        kept: dict[str, Tensor] = {}
        for name, value in inputs.items():
            if not any(torch.equal(value.double(), other) for other in kept.values()):
                kept[name] = value.double()
        self.widths = {name: value.shape[1] for name, value in kept.items()}
        table = torch.cat(list(kept.values()), -1)
        table = table.where(table.isfinite(), torch.nan)
        loc = table.nanmean(0)
        sd = (table - loc).square().nanmean(0).sqrt()
        self.register_buffer("loc", loc.nan_to_num())
        # Nothing can be learned about a column that never varied, so it is switched off.
        self.register_buffer("factor", torch.where(sd > 1e-7 * loc.abs(), 1 / sd, 0.0))

    def forward(self, inputs: dict[str, Tensor]) -> Tensor:
        for name, width in self.widths.items():
            if inputs[name].shape[1] != width:
                raise ValueError(
                    f"The {name} has {inputs[name].shape[1]} columns, but had {width} when the "
                    "guide was built. Make a new guide for data of another shape."
                )
        table = torch.cat([inputs[name] for name in self.widths], -1)
        standard = ((table - self.loc) * self.factor).nan_to_num(0.0, 0.0, 0.0)
        return 3 * torch.asinh(standard / 3)  # linear for ordinary rows, gentle with outliers


class Calibration(nn.Module):
    """Regression calibration: the posterior of x given w alone, were both normal.

    With reliability λ = var(x) / (var(x) + s²), x has mean μ + λ(w - μ) and sd s√λ.
    """

    mean: Tensor
    total: Tensor
    variance: Tensor

    def __init__(self, sites: list[Site]) -> None:
        super().__init__()
        seen = [site["infer"]["measurement"] for site in sites]
        centre = torch.cat([m.law.center(m.w) for m in seen])
        noise = torch.cat([m.law.sd(m.w) for m in seen]).square()
        total = centre.var(0, correction=0)
        floor = 0.1 * total.where(total > 0, noise.mean(0))
        self.register_buffer("mean", centre.mean(0))
        self.register_buffer("total", total)
        self.register_buffer("variance", torch.maximum(total - noise.mean(0), floor))

    def forward(self, site: Site) -> tuple[Tensor, Tensor]:
        m, shape = site["infer"]["measurement"], (-1, *site["fn"].event_shape)
        sd = m.law.sd(m.w)
        variance = self.variance
        if not m.law.per_row:  # an error sd that is being learned may have shrunk since
            variance = torch.maximum(variance, self.total - sd.square())
        reliability = variance / (variance + sd.square())
        mean = torch.lerp(self.mean, m.law.center(m.w), reliability)
        return mean.reshape(shape), (sd * reliability.sqrt()).reshape(shape)


class RowGuide(nn.Module):
    """An encoder from a row's inputs to corrections of a starting proposal.

    Args:
        surveyed: The plate's latent sites, from one or more runs of the model.
        inputs: The inputs of those runs' rows.
        proposal, components, hidden: As for `AutoEncoder`.
    """

    def __init__(
        self,
        surveyed: list[dict[str, Site]],
        inputs: dict[str, Tensor],
        proposal: str,
        components: int,
        hidden: int,
    ) -> None:
        super().__init__()
        sites = surveyed[0]
        self.proposal = proposal
        self.components = components if proposal == "mixture" else 1
        self.discrete = [name for name, site in sites.items() if is_discrete(site)]
        self.continuous = [name for name in sites if name not in self.discrete]
        self.calibrated = [
            name
            for name, site in sites.items()
            if "measurement" in site["infer"] and not site["infer"]["measurement"].law.berkson
        ]
        self.calibrations = nn.ModuleList(
            Calibration([run[name] for run in surveyed]) for name in self.calibrated
        )
        self.inputs = Inputs(inputs)

        logits = [core(sites[name]["fn"]).logits[0] for name in self.discrete]
        centres = [self.start(sites[name])[0][0] for name in self.continuous]
        size = sum(centre.numel() for centre in centres)
        extra = {"diagonal": 0, "full": size * size, "mixture": components}[proposal]
        self.widths = [self.components * size] * 2 + [extra] + [x.numel() for x in logits]
        like = (centres + logits)[0]
        place: dict[str, Any] = {"dtype": like.dtype, "device": like.device}
        width = len(self.inputs.loc)
        self.body = nn.Sequential(
            nn.Linear(width, hidden, **place),
            nn.SiLU(),
            nn.Linear(hidden, hidden, **place),
            nn.SiLU(),
        )
        self.head = nn.Linear(hidden + width, sum(self.widths), **place)
        with torch.no_grad():
            self.head.weight.zero_()
            self.head.bias.zero_()
            if self.components > 1 and size:
                # Identical components would get identical gradients, and never part.
                shift, log_scale = self.head.bias[: 2 * components * size].view(2, components, size)
                order = torch.rand(components, size).argsort(0)
                shift.copy_(torch.linspace(-1, 1, components)[order])
                log_scale.fill_(-0.4)

    def start(self, site: Site) -> tuple[Tensor, Tensor]:
        """The untrained proposal's unconstrained centre and spread, each `(rows, ...)`."""
        if site["name"] not in self.calibrated:
            return start_of(site)
        return start_of(site, self.calibrations[self.calibrated.index(site["name"])](site))

    def forward(self, sites: dict[str, Site], inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        features = self.inputs(inputs).to(self.head.weight)
        outputs = self.head(torch.cat([self.body(features), features], -1)).split(self.widths, -1)
        values = {
            name: pyro.sample(name, _tilted(sites[name]["fn"], correction))
            for name, correction in zip(self.discrete, outputs[3:], strict=True)
        }
        if not self.continuous:
            return values
        with torch.no_grad():
            starts = [self.start(sites[name]) for name in self.continuous]
        centre, spread = (
            torch.cat([part.reshape(len(features), 1, -1) for part in parts], -1)
            for parts in zip(*starts, strict=True)
        )
        joint = self._joint(centre, spread, *outputs[:3])
        for name, (start, _) in zip(self.continuous, starts, strict=True):
            size = start.shape[1:].numel()
            steps = [
                ReshapeTransform(torch.Size([size]), start.shape[1:]),
                transform_of(sites[name]),
            ]
            values[name] = pyro.sample(name, dist.TransformedDistribution(joint.next(size), steps))
            if name != self.continuous[-1]:
                joint.given(steps[0].inv(steps[1].inv(values[name])))
        return values

    def _joint(
        self, centre: Tensor, spread: Tensor, shift: Tensor, stretch: Tensor, extra: Tensor
    ) -> Any:
        shape = (len(centre), self.components, -1)
        loc = centre + spread * shift.reshape(shape)
        scale = spread * (6 * torch.tanh(stretch.reshape(shape) / 6)).exp()
        if self.proposal == "mixture":
            return joints.Mixture(extra, loc, scale)
        loc, scale, size = loc[:, 0], scale[:, 0], loc.shape[-1]
        if self.proposal == "diagonal":
            return joints.Diagonal(loc, scale)
        lower = spread.mT * extra.reshape(-1, size, size).tril(-1)
        return joints.Correlated(loc, lower + scale.diag_embed())


def _tilted(prior: Any, correction: Tensor) -> Any:
    """A discrete prior with `correction` added to its logits."""
    base = core(prior)
    # Bounded, so that no possible value becomes too rare ever to be proposed again.
    tilt = 8 * torch.tanh(correction.reshape(base.logits.shape) / 8)
    return type(base)(logits=base.logits.detach() + tilt).to_event(prior.event_dim - base.event_dim)
