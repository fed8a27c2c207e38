"""The text of a model as it is put together, and how values and parts are written in it."""

import inspect
import keyword
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn

from pyro_me.core.distributions import describe, under
from pyro_me.core.part import Part
from pyro_me.data import expressions
from pyro_me.data.expressions import Expression
from pyro_me.regression import parameters
from pyro_me.regression.state import State

WIDTH = 99
CODE = "@"  # in an expression, it marks a variable that is Python already
_RESERVED = """pyro dist torch me copy fit model w x y z error eta given context subjects groups
weights law_of_x likelihood beside noise scale shift kept inputs absent mean sd score
values level df"""
_BESIDE = '''def beside(*blocks):
    """Join the columns of blocks, of which only some may have particles."""
    shape = torch.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    return torch.cat([block.expand(*shape, -1) for block in blocks], -1)'''


def remark(text: Any) -> str:
    """A comment on one line, whatever a column is called."""
    return "# " + " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


def total(summands: Sequence[str]) -> str:
    """The code of their sum."""
    return " + ".join(summands).replace("+ -", "- ")


def _fresh(name: str, taken: set[str]) -> str:
    """The name, with a number if it is taken. Then it is."""
    numbered = (f"{name}_{number}" if number > 1 else name for number in count(1))
    taken.add(found := next(each for each in numbered if each not in taken))
    return found


def wrapped(line: str) -> str:
    """A statement within `WIDTH` where it can be: broken inside brackets, as far out as may be."""
    indent, pieces = " " * (len(line) - len(line.lstrip()) + 4), list[str]()
    if "\n" in line or line.lstrip().startswith("#"):
        return line
    breaks, depth = dict[int, int](), 0
    for match in re.finditer(r"""'(?:\\.|[^'])*'|"(?:\\.|[^"])*"|#.*|[][()]|, | (?=[-+] )""", line):
        token = match[0]
        depth += (token in "([") - (token in ")]")
        if depth and token in ("(", ", ", " "):
            breaks[match.end()] = 3 * depth + {", ": 0, " ": 1, "(": 2}[token]
    start = 0
    while len(line) - start > (room := WIDTH - len(indent) * bool(pieces)):
        near = [at for at in breaks if start + len(indent) < at <= start + room]
        if not near:
            break
        at = min(near, key=lambda at: (breaks[at], -at))
        pieces.append(line[start:at].rstrip())
        start = at
    return f"\n{indent}".join([*pieces, line[start:]])


class Page:
    """Lines of Python, by where they go.

    Attributes:
        state: The fit.
        model: Its model.
        imports: Those beyond Pyro's, torch's and ours.
        functions: Definitions, before the parts.
        parts: The modules, made once.
        unknowns: The top of `model`: what the rows share.
        covariates: In the plate of true values.
        response: In the plate of rows.
        weights: The code for each entry of each line's weights.
        likelihood: The Python name of that part, if the source has one.
    """

    def __init__(self, state: State) -> None:
        self.state, self.model = state, state.model
        self.imports, self.functions = dict[str, None](), dict[str, None]()
        self.parts, self.unknowns, self.covariates, self.response = (list[str]() for _ in range(4))
        self.weights, self.likelihood = dict[Tensor, list[str]](), ""
        self.double = state.units.dtype == torch.float64
        self._sites = set(parameters.names(state))
        self._names = {*_RESERVED.split(), *keyword.kwlist, *state.model.known}

    def site(self, name: str) -> str:
        """A name for a new site, in quotes, which is that of no row of `fit.parameters`."""
        return self.literal(
            _fresh("true_x" if name == "x" and name in self._sites else name, self._sites)
        )

    def name(self, wanted: str) -> str:
        """A new Python name like this."""
        name = re.sub(r"[\W_]+", "_", wanted, flags=re.ASCII).strip("_")
        return _fresh(name if name.isidentifier() else f"v_{name}", self._names)

    @property
    def digits(self) -> int:
        return 12 if self.double else 7

    def literal(self, value: Any, digits: int | None = None) -> str:
        """Numbers, text, and lists of them."""
        if isinstance(value, Tensor) or hasattr(value, "tolist"):
            return self.literal(value.tolist(), digits)
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self.literal, value))}]"
        if isinstance(value, float):
            text = repr(float(f"{value:.{digits or self.digits}g}"))
            return f'float("{text}")' if text[-1].isalpha() else text
        plain = isinstance(value, str) and '"' not in value and repr(value)[0] == "'"
        return f'"{repr(value)[1:-1]}"' if plain else repr(value)

    def expression(self, expression: Expression, z: str = "z") -> str:
        """One in the columns of x and z."""

        def column(name: str) -> str:
            return (
                name[1:] if name[0] == CODE else f"{'x' if name[0] == 'x' else z}[..., {name[1:]}]"
            )

        return expressions.text(expressions.substituted(expression, column), "torch.", self.digits)

    def beside(self, blocks: Sequence[str]) -> str:
        """Some `(..., rows, columns)` blocks as one."""
        if len(blocks) == 1:
            return blocks[0]
        self.functions[_BESIDE] = None
        return f"beside({', '.join(blocks)})"

    def normal(self, name: str, shape: Sequence[int], sd: float, note: str = "") -> str:
        """Sample some unknowns under a normal prior about 0, and give their Python name."""
        own, size = self.name(name), ", ".join(map(str, shape)) or "()"
        law = f"dist.Normal(w.new_zeros({size}), {sd})" + f".to_event({len(shape)})" * bool(shape)
        self.unknowns += [
            *[remark(note)] * bool(note),
            f"{own} = pyro.sample({self.site(own)}, {law})",
        ]
        return own

    def call(self, function: str, options: Mapping[str, Any]) -> str:
        return f"{function}({', '.join(f'{k}={self.literal(v)}' for k, v in options.items())})"

    def borrowed(self, path: str) -> str:
        """Something of the user's own, whose code is not known."""
        self.imports["import copy"] = None
        return f"copy.deepcopy(fit.model.{path})"

    def part(self, name: str, module: nn.Module, room: str, path: str, note: str = "") -> None:
        """Make a fresh module like one of the fit's, which is at `path` in `fit.model`."""
        code, kind = self._made(module, room), type(module)
        if code is None:
            note = f"{note or kind.__name__} is your own, so this line needs the fit itself."
        code = self.borrowed(path) if code is None else code + ".double()" * self.double
        self.parts += [*[remark(note)] * bool(note), f"{name} = {code}"]

    def _made(self, module: nn.Module, room: str) -> str | None:
        kind, ours = type(module), import_module(f"pyro_me.{room}")
        if isinstance(module, Part):
            if kind.__name__ not in ours.__all__ or getattr(ours, kind.__name__) is not kind:
                return None
            defaults = {n: each.default for n, each in inspect.signature(kind).parameters.items()}
            options = {k: v for k, v in module.options().items() if v != defaults.get(k, ...)}
            return self.call(f"me.{room}.{kind.__name__}", options)
        layers: Iterable[Any] = module if kind is nn.Sequential else [module]  # type: ignore[assignment]
        simple = r"\w+\((\w+=[\w.'-]+(, )?)*\)"
        if all(
            type(e) is getattr(nn, type(e).__name__, 0) and re.fullmatch(simple, repr(e))
            for e in layers
        ):
            return f"torch.nn.Sequential({', '.join(f'torch.nn.{each!r}' for each in layers)})"
        return None

    def distribution(self, law: Any, path: str) -> str:
        """One of the user's, which is at `path` in `fit.model`."""

        def written(saved: Any, tensors: Mapping[str, Tensor]) -> str:
            arguments = []
            for name, value in saved["arguments"].items():
                if isinstance(value, Mapping):
                    code = written(value, under(f"{name}.", tensors))
                elif isinstance(value, str):
                    code = self.literal(tensors[name])
                    code = f"torch.tensor({code})" if tensors[name].dim() else code
                else:
                    code = self.literal(value)
                arguments.append(f"{name}={code}")
            return f"dist.{saved['family']}({', '.join(arguments)})"

        with suppress(TypeError):
            return written(*describe(law))
        return self.borrowed(path)

    def sampled(self, name: str) -> str:
        """A part's Python name inside `model`. Beside a rigid curve, NUTS can sample it too."""
        if not self.model.is_rigid:
            return name
        own = self.name(f"{name}_drawn")
        self.unknowns.append(f"{own} = {name}.sampled({self.site(name)})")
        return own
