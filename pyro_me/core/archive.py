"""One file of tensors and JSON, written atomically and read with care. No pickle is involved."""

import json
import os
import uuid
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

PathLike = str | os.PathLike[str]
_CHECKSUM = "header_checksum"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"A {type(value).__name__} cannot be saved as JSON.")


def _checksum(header: Mapping[str, str], tensors: Mapping[str, Tensor]) -> str:
    """The CRC-32 of the other metadata, and of each tensor's name, type and shape."""
    texts = {key: text for key, text in header.items() if key != _CHECKSUM}
    layout = {name: [str(tensor.dtype), *tensor.shape] for name, tensor in tensors.items()}
    return str(zlib.crc32(json.dumps([texts, layout], sort_keys=True).encode()))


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
    header = {
        "pyro_me": kind,
        "version": str(version),
        "details": json.dumps(details, default=_plain),
    }
    content = safetensors.torch.save(
        {key: tensor.detach().cpu().contiguous().clone() for key, tensor in tensors.items()},
        header | {_CHECKSUM: _checksum(header, tensors)},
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
        ValueError: The file is cut short or damaged, is something else, or is in another format.
    """
    source = Path(path).expanduser()
    if not source.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    refusal = f"{path} is not a pyro_me {kind}"
    if not source.is_file():
        raise ValueError(f"{refusal}: it is not a file. Give the path of a file.")
    damaged = f"{path} is damaged: its header does not match its checksum. Use another copy."
    try:
        with safe_open(source, framework="pt") as file:
            header = file.metadata() or {}
            if not header.keys() & {"pyro_me", _CHECKSUM}:
                raise ValueError(f"{refusal}: it holds other tensors.")
            # Copies, since the file is mapped into memory and may be replaced later.
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118
        if _CHECKSUM in header and header[_CHECKSUM] != _checksum(header, tensors):
            raise ValueError(damaged)
        if header["pyro_me"] != kind:
            raise ValueError(f"{refusal}: it holds a {header['pyro_me']}.")
        if not header["version"].isdecimal() or int(header["version"]) > max(versions):
            raise ValueError(
                f"{path} has format version {header['version']}, newer than the version "
                f"{max(versions)} that this release reads. Upgrade pyro_me."
            )
        if (version := int(header["version"])) not in versions:
            raise ValueError(f"{path} is a {kind} of an older release, which this one cannot read.")
        # A file from before the header had a checksum has these three entries and no other.
        if _CHECKSUM not in header and header.keys() != {"pyro_me", "version", "details"}:
            raise ValueError(damaged)
        return tensors, json.loads(header["details"]), version
    except (SafetensorError, KeyError, json.JSONDecodeError) as cause:
        raise ValueError(f"{refusal}, or it is truncated or damaged ({cause}).") from cause
