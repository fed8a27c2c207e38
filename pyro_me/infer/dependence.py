"""Which tensors were computed from which latent sites.

Pyro's `ProvenanceTensor` loses track at `if z:`, `z.item()` and `out[i] = z`, and a lost
dependency biases a score-function gradient without a sign. So this follows memory instead of
tensors, and notes when a value leaves for Python.
"""

from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

_NONE: frozenset[str] = frozenset()
_EXITS = {"item", "tolist", "numpy", "equal", "allclose", "is_nonzero", "nonzero", "unique"} | {
    f"__{name}__" for name in ("bool", "int", "float", "index", "array", "contains")
}
_WRITES = {"__setitem__", "__iand__", "__ior__", "__ixor__"}
_SELECTS = {"__getitem__", "select", "narrow"}


def _tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _tensors(part)
    elif isinstance(value, slice):
        yield from _tensors((value.start, value.stop, value.step))


def _memory(tensor: Tensor) -> object:
    try:
        return tensor.untyped_storage()
    except RuntimeError:  # Sparse tensors, and those inside `torch.func`, have none.
        return tensor


def _values_read(name: str, inputs: list[Tensor]) -> list[Tensor]:
    """Leave out the inputs that lend only a shape or a dtype, or are only being validated."""
    if name.startswith("new_") or name.endswith("_like"):
        return inputs[1:]
    if name in ("to", "type_as", "reshape_as"):
        return inputs[:1]
    return [] if name == "_is_all_true" else inputs


class Dependence(TorchFunctionMode):
    """While entered, passes the names of marked tensors on to all that is computed from them.

    Attributes:
        escaped: The names that could not be followed. Anything may depend on them.
    """

    def __init__(self) -> None:
        super().__init__()
        self._names = WeakIdKeyDictionary()
        self._marked = _NONE
        self.escaped = _NONE

    def mark(self, tensor: Tensor, name: str) -> None:
        self._marked |= {name}
        self._add(tensor, frozenset([name]))

    def parents(self, *values: Any) -> frozenset[str]:
        """The names of the marked tensors that went into `values`."""
        return _NONE.union(*(self._names.get(_memory(t), _NONE) for t in _tensors(values)))

    def _add(self, tensor: Tensor, names: frozenset[str]) -> None:
        self._names[_memory(tensor)] = self.parents(tensor) | names

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        if name == "__get__" or not self._marked:
            return result
        inputs = list(_tensors((args, list(kwargs.values()))))
        if any(_memory(tensor) is tensor for tensor in inputs):
            self.escaped |= self._marked
        names = self.parents(_values_read(name, inputs))
        if not names:
            return result
        if name in _EXITS:
            self.escaped |= names
        if name in _WRITES or (name.endswith("_") and not name.endswith("__")):
            self._add(inputs[0], names)
        for output in _tensors(result):
            is_view = any(_memory(output) is _memory(tensor) for tensor in inputs)
            if not is_view or kwargs.get("out") is not None:
                self._add(output, names)
            elif name in _SELECTS:
                # `table[z]` with a scalar z is a view, and the table's memory is not z's doing.
                self.escaped |= self.parents(inputs[1:])
        return result
