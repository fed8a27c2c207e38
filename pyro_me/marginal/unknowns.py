"""Finding what a model has to learn, and how each part of that is best learned."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from pyro import poutine
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook

from pyro_me.core.part import Part
from pyro_me.core.tensors import learned, leaves_of
from pyro_me.guides.survey import Survey, log_density
from pyro_me.likelihoods import Likelihood
from pyro_me.networks.base import Network
from pyro_me.networks.basis import Basis
from pyro_me.networks.penalty import WeightPenalty
from pyro_me.priors import Prior

NETWORK_RATE = 0.01
LAYER = 128  # numbers, beyond which a loose matrix among others is taken for a network's layer


def _is_deep(tensors: list[Tensor]) -> bool:
    """Whether these are the parameters of a network with a hidden layer."""
    return sum(tensor.dim() > 1 for tensor in tensors) > 1


def _has_layers(module: nn.Module) -> bool:
    return any(isinstance(each, nn.Linear) for each in module.modules())


@dataclass(eq=False)
class Unknowns:
    """A model's parameters, by kind.

    Attributes:
        modules: The outermost modules that it calls.
        tensors: All its trainable tensors: the modules' in their order, then any others.
        parts: The outermost parts of ours, whose penalties are their log prior.
        bases: The functions that are linear in weights with a normal prior.
        networks: The other regression functions with many weights.
        nuisances: The priors and likelihoods.
        layers: The tensors of any network that is not one module.
        rates: Adam's rate for each tensor of a network, a flow's included.
        plain: Those that are neither a network's, nor a basis's, nor a law of x's.
    """

    modules: list[nn.Module]
    tensors: list[Tensor]
    parts: list[Part]
    bases: list[Basis]
    networks: list[nn.Module]
    nuisances: list[Part]
    layers: list[Tensor]
    rates: dict[Tensor, float]
    plain: list[Tensor]

    @classmethod
    def of(cls, model: Callable[..., Any], run: Callable[[], Any]) -> "Unknowns":
        """Those of a model, from one `run` of it."""
        called: dict[nn.Module, bool] = {}  # whether each is a function, from tensor to tensor

        def note(module: nn.Module, args: tuple, output: Any) -> None:
            called[module] = isinstance(output, Tensor) and module is not poutine.unwrap(model)

        with register_module_forward_hook(note), torch.enable_grad():
            sites = Survey().of(run).sites.values()
            leaves = leaves_of(torch.stack([log_density(site).sum() for site in sites]).sum())
        inner = {each for module in called for each in module.modules() if each is not module}
        modules = [module for module in called if module not in inner]
        owned = [tensor for module in modules for tensor in learned(module).values()]
        found = cls(modules, list(dict.fromkeys(owned + leaves)), [], [], [], [], [], {}, [])
        for module in modules:
            found._sort(module, called, inside_part=False)
        taken = {basis.weights for basis in found.bases} | found.rates.keys()
        taken |= {tensor for prior in found.priors for tensor in prior.parameters()}
        rest = [t for t in found.tensors if t not in taken and t in set(leaves)]
        if _is_deep(rest) and any(tensor.dim() > 1 and tensor.numel() > LAYER for tensor in rest):
            found.layers = [tensor for tensor in rest if tensor.dim()]
        found.rates |= dict.fromkeys(found.layers, NETWORK_RATE)
        found.plain = [tensor for tensor in rest if tensor not in found.rates]
        return found

    def _sort(
        self, module: nn.Module, is_function: dict[nn.Module, bool], inside_part: bool
    ) -> None:
        tensors, is_part = list(learned(module).values()), isinstance(module, Part)
        if not tensors or module in (*self.bases, *self.networks, *self.nuisances):
            return
        if isinstance(module, Part) and not inside_part:
            self.parts.append(module)
        deep = dict.fromkeys(tensors, NETWORK_RATE) if _is_deep(tensors) else {}
        holds_ours = any(isinstance(m, Basis | Prior | Likelihood) for m in module.modules())
        if isinstance(module, Prior | Likelihood):
            self.nuisances.append(module)
            rates = module.learning_rates() or (deep if _has_layers(module) else {})
            self.rates |= {tensor: rate for tensor, rate in rates.items() if tensor.requires_grad}
        elif isinstance(module, Basis):
            self.bases += [module] * (module.weight_sd < math.inf)
        elif isinstance(module, Network) or (deep and is_function.get(module) and not holds_ours):
            self.networks.append(module)
            self.rates |= dict.fromkeys(tensors, NETWORK_RATE)
        else:
            for child in module.children():
                self._sort(child, is_function, inside_part or is_part)

    @property
    def priors(self) -> list[Prior]:
        """The laws of x."""
        return [part for part in self.nuisances if isinstance(part, Prior)]

    @property
    def kernels(self) -> list[Basis]:
        """The bases whose prior has hyperparameters."""
        return [basis for basis in self.bases if basis.has_kernel]

    def penalty(self) -> Tensor:
        """Minus the log prior of the parameters, up to a constant."""
        total = sum((part.penalty() for part in self.parts), torch.zeros(()))
        for network in self.foreign:
            total = total + (WeightPenalty.of(network) or WeightPenalty(0.0))(network)
        return total

    @cached_property
    def foreign(self) -> list[nn.Module]:
        """The networks that are no part of ours, and are held by none."""
        return [each for each in self.networks if not any(each in p.modules() for p in self.parts)]

    def buffers(self) -> list[Tensor]:
        """What else training may change, such as a kernel or a batch norm's statistics."""
        return [buffer for module in self.modules for buffer in module.buffers()]
