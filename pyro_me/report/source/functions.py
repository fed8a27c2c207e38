"""The text of a function that the user wrote, where Python still has it."""

import ast
import inspect
import linecache
import math
from collections.abc import Callable
from types import CodeType, ModuleType
from typing import Any

import torch


def _is(node: ast.Lambda | ast.FunctionDef, code: CodeType) -> bool:
    """Whether a definition is that of this code. Several may share a line."""
    inner = [*code.co_positions()]
    spans = [(line, start) for line, _, start, end in inner if line and start is not None and end]
    body = [node.body] if isinstance(node, ast.Lambda) else node.body
    first, last = (body[0].lineno, body[0].col_offset), (node.end_lineno, node.end_col_offset)
    named = getattr(node, "name", "<lambda>") == code.co_name and node.lineno == code.co_firstlineno
    return named and any(first <= each <= last for each in spans)


def _binding(name: str, value: Any) -> list[str] | None:
    """Lines that give a name its value."""
    if isinstance(value, ModuleType):
        return [f"import {value.__name__}" + f" as {name}" * (name != value.__name__)]
    if isinstance(value, float) and math.isfinite(value):
        return [f"{name} = {float(value)!r}"]
    if type(value) in (int, bool, str):
        return [f"{name} = {value!r}"]
    if value is getattr(torch, own := getattr(value, "__name__", ""), ...):
        return [f"{name} = torch.{own}"]
    return definition(name, value) if inspect.isfunction(value) else None


def definition(name: str, function: Callable[..., Any]) -> list[str] | None:
    """Statements that define it under this name, after what it refers to; or None."""
    if not inspect.isfunction(function):
        return None
    code = function.__code__
    try:
        tree = ast.parse("".join(linecache.getlines(code.co_filename, function.__globals__)))
    except SyntaxError:
        return None
    nodes = (node for node in ast.walk(tree) if isinstance(node, ast.Lambda | ast.FunctionDef))
    if (node := next((each for each in nodes if _is(each, code)), None)) is None:
        return None
    if getattr(node, "decorator_list", None) or function.__defaults__ or function.__kwdefaults__:
        return None
    visible = function.__globals__ | dict(inspect.getclosurevars(function).nonlocals)
    local, lines = {*code.co_varnames, *code.co_cellvars}, list[str]()
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    body = [ast.Return(node.body)] if isinstance(node, ast.Lambda) else node.body
    used = (each.id for part in body for each in ast.walk(part) if isinstance(each, ast.Name))
    for each in dict.fromkeys(n for n in used if n in visible and n not in local):
        if visible[each] is function or (binding := _binding(each, visible[each])) is None:
            return None
        lines += binding
    header = f"def {name}({ast.unparse(node.args)}):"
    text = "\n".join(map(ast.unparse, body)).replace("\n", "\n    ")
    return [*lines, f"{header}\n    {text}"]
