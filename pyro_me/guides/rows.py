"""The guide of the latent values in one plate of rows."""

from collections.abc import Iterator
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.distributions.transforms import ReshapeTransform

from pyro_me.core.columns import OnlyColumn
from pyro_me.guides.calibration import Calibration, box_of
from pyro_me.guides.enumeration import is_summed, summed_proposal
from pyro_me.guides.mixture import Mixture
from pyro_me.guides.proposal import Proposal, Sampling, transformed
from pyro_me.guides.sites import Site, is_discrete, start_of, support_of, transform_of
from pyro_me.guides.wide import WideGuide, is_wide
from pyro_me.infer.sites import core
from pyro_me.networks.mlp import MLP

REACH = 6.0  # of the network's inputs and outputs
Layout = dict[str, Any]


class Inputs(nn.Module):
    """Joins what is known of each row, as asinh((value - origin) / knee), standardised.

    The asinh tames counts and outliers, and leaves ordinary values much as they are.
    """

    units: Tensor

    def __init__(self, widths: dict[str, int]) -> None:
        super().__init__()
        self.widths = widths
        # The origin, the knee, and then the mean and 1 / sd of the result.
        self.register_buffer("units", torch.ones(4, sum(widths.values())))

    def prepare(self, inputs: dict[str, Tensor]) -> None:
        def moments(table: Tensor) -> tuple[Tensor, Tensor]:
            mean = table.nanmean(0)
            return mean.nan_to_num(), (table - mean).square().nanmean(0).sqrt()

        table = self._table(inputs).double()
        table = table.where(table.isfinite(), torch.nan)
        origin, sd = moments(table)
        varies = sd > 1e-7 * origin.abs()
        knee = torch.where(varies, 2 * sd, 1.0)
        loc, sd = moments(((table - origin) / knee).asinh())
        # Nothing can be learned about a column that never varied, so it is switched off.
        self.units.copy_(torch.stack([origin, knee, loc, torch.where(varies, 1 / sd, 0.0)]))

    def _table(self, inputs: dict[str, Tensor]) -> Tensor:
        for name, width in self.widths.items():
            if inputs[name].shape[1] != width:
                raise ValueError(
                    f"The {name} has {inputs[name].shape[1]} columns, but had {width} when the "
                    "guide was built. Make a new guide for data of another shape."
                )
        none = next(iter(inputs.values()))[:, :0].to(self.units)
        return torch.cat([none, *(inputs[name].to(self.units) for name in self.widths)], -1)

    def forward(self, inputs: dict[str, Tensor]) -> Tensor:
        origin, knee, loc, factor = self.units
        standard = (((self._table(inputs) - origin) / knee).asinh() - loc) * factor
        return standard.nan_to_num(0.0, 0.0, 0.0).clamp(-REACH, REACH)


def layout_of(sites: dict[str, Site], inputs: dict[str, Tensor]) -> Layout:
    """The sizes that a `RowGuide` is made from, as JSON values. Repeated inputs are left out."""
    kept: dict[str, Tensor] = {}
    wide = {name: site["infer"]["measurement"] for name, site in sites.items() if is_wide(site)}
    widths = {seen.w.shape[1] for seen in wide.values()} - {1}
    for name, value in inputs.items():
        if value.shape[1] in widths:  # the start has taken in what is known of each column
            continue
        if not any(torch.equal(value.double(), other.double()) for other in kept.values()):
            kept[name] = value
    layout: Layout = {"inputs": {name: value.shape[1] for name, value in kept.items()}}
    layout |= {"discrete": {}, "continuous": {}, "context": {}}
    if wide:
        layout["wide"] = {n: [s.w.shape[1], WideGuide.context_of(s)] for n, s in wide.items()}
    for name, site in sites.items():
        if name in wide:
            continue
        if is_discrete(site):
            layout["discrete"][name] = core(site["fn"]).logits[0].numel()
            continue
        layout["continuous"][name] = start_of(site)[0][0].numel()
        if (seen := site["infer"].get("measurement")) and not support_of(site).event_dim:
            layout["context"][name] = 0 if seen.z is None else seen.z.shape[1]
    return layout


class RowGuide(nn.Module):
    """An encoder from a row's inputs to a shift and a change of shape of a starting proposal.

    Both are in units of the start's sd. A true value starts at the regression-calibration
    posterior, and any other site at its prior, in unconstrained space. A true value with many
    columns has a `WideGuide`.

    Args:
        layout: From `layout_of`.
        proposal, components, hidden: As for `AutoEncoder`.
    """

    def __init__(self, layout: Layout, proposal: str, components: int, hidden: int) -> None:
        super().__init__()
        self.layout, self.proposal = layout, proposal
        self.discrete, self.continuous = layout["discrete"], layout["continuous"]
        self.calibrated = list(layout["context"])
        self.calibrations = nn.ModuleList(
            Calibration(self.continuous[name], context)
            for name, context in layout["context"].items()
        )
        self.inputs, size = Inputs(layout["inputs"]), sum(self.continuous.values())
        self.widths = {
            "diagonal": [size, size, 0],
            "full": [size, size * size, 0],
            "mixture": [components * size, components * size, components],
        }[proposal] + list(self.discrete.values())
        known, wide = self.inputs.units.shape[1], layout.get("wide", {})
        self.wide_guides = nn.ModuleList(WideGuide(d, q, known, hidden) for d, q in wide.values())
        if not (size or self.discrete):
            return
        self.network = MLP(known, (hidden, hidden), outputs=sum(self.widths))
        first, *_, bias = (each.data for each in self.network.zeroed().parameters())
        first *= 2  # livelier first features
        if proposal == "mixture" and size:
            # Identical components would get identical gradients, and never part.
            shift, log_scale = bias[: 2 * components * size].view(2, components, size)
            shift.copy_(torch.linspace(-1, 1, components)[torch.rand(components, size).argsort(0)])
            log_scale.fill_(-0.4)

    @property
    def wide(self) -> dict[str, Any]:
        """The `WideGuide` of each site that has one."""
        return {name: self.wide_guides[k] for k, name in enumerate(self.layout.get("wide", ()))}

    @property
    def is_trained(self) -> bool:
        """Whether any network has moved from its start, where its last layer is zero."""
        return any(m.layers[-1].weight.any() for m in self.modules() if isinstance(m, MLP))  # type: ignore[operator]

    def calibrate(self, surveyed: list[dict[str, Site]]) -> None:
        """Fit the starts to the sites of one or more runs of the model."""
        for name, calibration in zip(self.calibrated, self.calibrations, strict=True):
            calibration.prepare([run[name]["infer"]["measurement"] for run in surveyed])  # type: ignore[operator]
        for name, guide in self.wide.items():
            guide.prepare([run[name]["infer"]["measurement"] for run in surveyed])

    def forward(
        self,
        sites: dict[str, Site],
        inputs: dict[str, Tensor] | None,
        sampling: Sampling,
        widening: float = 1.0,
    ) -> dict[str, Tensor]:
        """Sample the plate's latent sites, from laws that are so many times as wide.

        With no inputs they come from their starts, and with None those ignore the response.
        """
        values, known = dict[str, Tensor](), self.inputs(inputs) if inputs else None
        for name, guide in self.wide.items():
            values[name] = pyro.sample(
                name, guide(sites[name]["infer"]["measurement"], known, sampling)
            )
        if not (self.continuous or self.discrete):
            return values
        if not inputs:
            rows = sites[next(iter(self.continuous | self.discrete))]["fn"].batch_shape[-1]
            outputs = self.inputs.units.new_zeros(rows, sum(self.widths))
        else:
            outputs = REACH * (self.network(known) / REACH).tanh()
        shift, form, logits, *tilts = outputs.split(self.widths, -1)
        possible = list[Tensor]()
        for name, tilt in zip(self.discrete, tilts, strict=True):
            if is_summed(sites[name]):
                law = summed_proposal(sites[name], tilt, possible, sampling)
            else:
                law = _tilted(sites[name]["fn"], tilt)
            values[name] = pyro.sample(name, law)
        continuous = [sites[name] for name in self.continuous]
        # A response may offer to update a true value's start, which is otherwise blind to it.
        responses = [] if inputs is None else [s for s in sites.values() if "updates" in s["infer"]]
        if self.proposal == "mixture" and continuous and inputs:
            return values | dict(self._from_mixture(continuous, shift, form, logits))
        drawn = self._from_logistics(continuous, shift, form, sampling, responses, widening)
        return values | dict(drawn)

    def _calibration(self, site: Site) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            return self.calibrations[self.calibrated.index(site["name"])](
                site["infer"]["measurement"]
            )

    def _from_logistics(
        self,
        sites: list[Site],
        shift: Tensor,
        form: Tensor,
        sampling: Sampling,
        responses: list[Site],
        widening: float,
    ) -> Iterator[tuple[str, Tensor]]:
        """Each site in turn. `form` has a block for each, and for its slope on the earlier ones."""
        total, first, earlier = sum(self.continuous.values()), 0, list[Tensor]()
        full = self.proposal == "full"
        form = form.view(len(form), total, total) if full else form
        for site in sites:
            name, size = site["name"], self.continuous[site["name"]]
            own, box = slice(first, first + size), None
            if name in self.calibrated:
                (loc, root), box = self._calibration(site), box_of(site)
                for response in responses:
                    if update := response["infer"]["updates"].get(name):
                        loc, root = update(loc, root, response["value"])
                spread = root.reciprocal()[:, 0] if size == 1 else root.inverse()
                if size > 1 and (box is not None or not full):
                    spread = spread.square().sum(-1).sqrt()
            else:
                loc, spread = (part.detach().reshape(len(form), -1) for part in start_of(site))
            change = shift[:, own]
            if full and earlier:
                slopes = form[:, own, :first]
                change = change + torch.einsum("rij,...rj->...ri", slopes, torch.cat(earlier, -1))
            loc = loc + transformed(spread, change)
            narrowing = (form[:, own, own].diagonal(dim1=1, dim2=2) if full else form[:, own]).exp()
            if spread.dim() == 3:
                whitener = (form[:, own, own].triu(1) + narrowing.diag_embed()) @ root
            elif full and size > 1 and box is None:
                whitener = (form[:, own, own].triu(1) + narrowing.diag_embed()) / spread[:, None]
            else:
                whitener = narrowing / spread
            law = Proposal(loc, whitener / widening, box, sampling, first)
            if name in self.calibrated:
                value = pyro.sample(name, law if site["fn"].event_dim else OnlyColumn(law))
                free = value if site["fn"].event_dim else value.unsqueeze(-1)
            else:
                value, free = _constrained(site, law, site is not sites[-1])
            if full and site is not sites[-1]:
                earlier.append(transformed(whitener, free - loc))
            first += size
            yield name, value

    def _from_mixture(
        self, sites: list[Site], shift: Tensor, log_scale: Tensor, logits: Tensor
    ) -> Iterator[tuple[str, Tensor]]:
        starts = []
        for site in sites:
            moments = None
            if site["name"] in self.calibrated:
                mean, root = self._calibration(site)
                shape = (len(mean), *site["fn"].event_shape)
                moments = (
                    mean.reshape(shape),
                    root.inverse().norm(dim=-1).expand_as(mean).reshape(shape),
                )
            starts.append(
                [part.detach().reshape(len(shift), 1, -1) for part in start_of(site, moments)]
            )
        centre, spread = (torch.cat(parts, -1) for parts in zip(*starts, strict=True))
        shape = (*logits.shape, -1)
        joint = Mixture(
            logits, centre + spread * shift.view(shape), spread * log_scale.view(shape).exp()
        )
        for site in sites:
            needed = site is not sites[-1]
            value, free = _constrained(site, joint.next(self.continuous[site["name"]]), needed)
            if needed:
                joint.given(free)
            yield site["name"], value


def _constrained(site: Site, law: Any, invert: bool) -> tuple[Tensor, Any]:
    """Sample a site through its transform; with `invert`, give the unconstrained vector too."""
    transform = transform_of(site)
    reshape = ReshapeTransform(law.event_shape, transform.inverse_shape(site["fn"].event_shape))
    value = pyro.sample(site["name"], dist.TransformedDistribution(law, [reshape, transform]))
    return value, reshape.inv(transform.inv(value)) if invert else None


def _tilted(prior: Any, tilt: Tensor) -> Any:
    """A discrete prior with `tilt` added to its logits."""
    base = core(prior)
    logits = base.logits.detach() + tilt.reshape(base.logits.shape)
    return type(base)(logits=logits).to_event(prior.event_dim - base.event_dim)
