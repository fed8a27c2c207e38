"""The file of a saved result: its version, its checksum, and its way up from older formats."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from pyro_me.core import archive
from pyro_me.core.archive import PathLike
from pyro_me.core.version import __version__
from pyro_me.storage.migrations import MIGRATIONS
from pyro_me.storage.parts import UNSUITED, Mismatch, Tensors

KIND, VERSION = "fit", 4


def _checksum(tensors: Tensors) -> int:
    total = 0
    for name in sorted(tensors):
        if tensors[name].numel():
            flat = tensors[name].detach().cpu().flatten()
            content = flat.clone(memory_format=torch.contiguous_format).view(torch.uint8)
            total = zlib.crc32(content.numpy().data, total)
    return total


def write(path: PathLike, details: dict[str, Any], tensors: Tensors) -> None:
    """Write a result in today's format."""
    details = details | {"release": __version__, "checksum": _checksum(tensors)}
    archive.write(path, tensors, details, kind=KIND, version=VERSION)


@contextmanager
def reading(path: PathLike) -> Iterator[tuple[Any, Tensors]]:
    """A file's details and tensors in today's format. What fails inside is put down to the file."""
    tensors, details, version = archive.read(path, kind=KIND, versions=[*MIGRATIONS, VERSION])
    try:
        if details["checksum"] != _checksum(tensors):
            raise ValueError("its tensors do not match their checksum")
        for older in range(version, VERSION):
            MIGRATIONS[older](details, tensors)
        yield details, tensors
    except Mismatch:
        raise
    except UNSUITED as cause:
        raise ValueError(
            f"{path} cannot be read as a fit ({type(cause).__name__}: {cause}). It is damaged, or "
            "needs a newer pyro_me."
        ) from cause
