"""One file of tensors and JSON, written atomically and read with care. No pickle is involved."""

import json
import os
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

PathLike = str | os.PathLike[str]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A {type(value).__name__} cannot be saved as JSON.")


def write(
    path: PathLike, tensors: Mapping[str, Tensor], details: Any, *, kind: str, version: int
) -> None:
    """Write a safetensors file, so that `path` holds either its old content or all of the new.

    Args:
        path: Where to write. Its folder must exist.
        tensors: Named tensors, which may share memory or live on any device.
        details: Anything JSON can hold; numpy arrays become lists.
        kind: What the file is, such as `"checkpoint"`.
        version: The version of that kind's format.
    """
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {target.parent} first.")
    content = safetensors.torch.save(
        {key: tensor.detach().cpu().contiguous().clone() for key, tensor in tensors.items()},
        {"pyro_me": kind, "version": str(version), "details": json.dumps(details, default=_plain)},
    )
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if target.is_file():
                draft.chmod(target.stat().st_mode)  # a file its owner made private stays so
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(
    path: PathLike, *, kind: str, versions: Sequence[int]
) -> tuple[dict[str, Tensor], Any, int]:
    """The tensors, details and format version of a file of this `kind`, in one of these formats.

    Raises:
        FileNotFoundError: There is no such file.
        ValueError: The file is cut short, is something else, or is in another format.
    """
    source = Path(path).expanduser()
    if not source.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    refusal = f"{path} is not a pyro_me {kind}"
    if not source.is_file():
        raise ValueError(f"{refusal}: it is not a file. Give the path of a file.")
    try:
        with safe_open(source, framework="pt") as file:
            header = file.metadata() or {}
            if header.get("pyro_me") != kind:
                found = f"a {header['pyro_me']}" if "pyro_me" in header else "other tensors"
                raise ValueError(f"{refusal}: it holds {found}.")
            if not header["version"].isdecimal() or int(header["version"]) > max(versions):
                raise ValueError(
                    f"{path} has format version {header['version']}, newer than the version "
                    f"{max(versions)} that this release reads. Upgrade pyro_me."
                )
            if (version := int(header["version"])) not in versions:
                raise ValueError(
                    f"{path} is a {kind} of an older release, which this one cannot read."
                )
            # Copies, since the file is mapped into memory and may be replaced later.
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
            return tensors, json.loads(header["details"]), version
    except (SafetensorError, KeyError, json.JSONDecodeError) as cause:
        raise ValueError(f"{refusal}, or it is truncated or damaged ({cause}).") from cause
