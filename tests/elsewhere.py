"""A pretended accelerator, which holds torch to a GPU's rules with no GPU.

Its tensors lie in ordinary memory but report another device. As on a GPU, they cannot be mixed with
the processor's, other than numbers and indices, nor be read by numpy. torch cannot forget a device,
so this is for a process of its own.
"""

import traceback
from contextlib import contextmanager

import torch
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

NAME, CPU, aten = "elsewhere", torch.device("cpu"), torch.ops.aten
COPIES = aten._to_copy, aten.copy_
INDEXED = aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_
breaches = {}  # from a line of the package to the operation that broke a rule there


def _breach(what):
    ours = [f for f in traceback.extract_stack() if "/pyro_me/" in f.filename][-2:]
    breaches[" < ".join(f"{f.filename.split('/pyro_me/')[-1]}:{f.lineno}" for f in ours[::-1])] = (
        what
    )


class Elsewhere(torch.Tensor):
    in_kernel = False
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        return torch.Tensor._make_subclass(cls, values, dispatch_device=True)

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, force=False):
        if not force:
            _breach("numpy")
        return self.detach().cpu().numpy()

    def __deepcopy__(self, memo):
        if id(self) not in memo:
            memo[id(self)] = self.detach().clone().requires_grad_(self.requires_grad)
            vars(memo[id(self)]).update(vars(self))
        return memo[id(self)]


def _run(func, args, kwargs):
    if func is torch.ops.prim.device.default:
        return CPU if Elsewhere.in_kernel else torch.device(NAME, 0)
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    there = any(isinstance(each, Elsewhere) for each in tensors)
    here = [each for each in tensors if not isinstance(each, Elsewhere) and each.dim()]
    if func.namespace == "prims":  # torch works out the shape of a gradient of zero, with no data
        here = []
    if func.overloadpacket in INDEXED and isinstance(args[0], Elsewhere):
        here = [each for each in here if not any(each is index for index in args[1])]
    written = func._schema.is_mutable and isinstance(args[0], torch.Tensor)
    mixed = here or (written and not isinstance(args[0], Elsewhere)) or kwargs.get("generator")
    if there and mixed and func.overloadpacket not in COPIES:
        _breach(str(func))
    if kwargs.get("device") is not None:
        there, kwargs = kwargs["device"].type == NAME, kwargs | {"device": CPU}
        if there and kwargs.get("generator"):
            _breach(str(func))
    Elsewhere.in_kernel = True
    try:
        with no_dispatch():
            found = func(*args, **kwargs)
    finally:
        Elsewhere.in_kernel = False

    def placed(each):
        with no_dispatch():
            return each if any(each is given for given in tensors) else Elsewhere(each)

    return tree_map_only(torch.Tensor, placed, found) if there else found


class _Placing(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


@contextmanager
def pretending():
    """Inside, the device can be used, and what would fail on a GPU is added to `breaches`."""
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    torch._C._set_only_lift_cpu_tensors(True)
    # A module then takes new parameters when it is moved, as their class cannot change.
    torch._has_compatible_shallow_copy_type = lambda *pair: len({t.device for t in pair}) == 1
    torch.Tensor.new_tensor = lambda like, data, **options: torch.tensor(
        data, **{"dtype": like.dtype, "device": like.device} | options
    )
    with torch.autograd.set_multithreading_enabled(False), _Placing():
        yield torch.device(NAME, 0)
