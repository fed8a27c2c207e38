import os

import numpy as np
import pytest
import safetensors.torch
import torch

from pyro_me.core import archive


@pytest.fixture
def path(tmp_path):
    table = torch.arange(6.0).reshape(2, 3)
    tensors = {"table": table, "view": table.T}
    archive.write(tmp_path / "file", tensors, {"n": np.int64(2)}, kind="fit", version=2)
    return tmp_path / "file"


def test_tensors_that_share_memory_and_details_come_back(path):
    tensors, details, version = archive.read(path, kind="fit", versions=[2, 3])
    assert tensors["view"].tolist() == [[0, 3], [1, 4], [2, 5]]
    assert details == {"n": 2}
    assert version == 2


def test_a_newer_version_an_older_one_and_another_kind_are_refused(path):
    with pytest.raises(ValueError, match="older release"):
        archive.read(path, kind="fit", versions=[3])
    with pytest.raises(ValueError, match="Upgrade"):
        archive.read(path, kind="fit", versions=[1])
    with pytest.raises(ValueError, match="holds a fit"):
        archive.read(path, kind="checkpoint", versions=[2])


@pytest.mark.parametrize("keep", [0, 20, -1])
def test_a_truncated_file_is_refused(path, keep):
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(ValueError, match="truncated"):
        archive.read(path, kind="fit", versions=[2])


def test_another_programs_safetensors_file_is_refused(path):
    safetensors.torch.save_file({"weight": torch.ones(2)}, path)
    with pytest.raises(ValueError, match="other tensors"):
        archive.read(path, kind="fit", versions=[2])


def test_a_failed_write_keeps_the_old_file_and_leaves_no_litter(path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        archive.write(path, {}, {}, kind="fit", version=2)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_flipped_bit_anywhere_in_the_header_is_refused_as_damage(path):
    content = path.read_bytes()
    for position in range(8 + int.from_bytes(content[:8], "little")):
        for bit in (1, 4):
            changed = bytearray(content)
            changed[position] ^= bit
            path.write_bytes(changed)
            with pytest.raises(ValueError, match=r"damaged|other tensors"):
                archive.read(path, kind="fit", versions=[2, 3])


@pytest.mark.parametrize(("old", "new"), [(b'"F32"', b'"I32"'), (b"[2,3]", b"[3,2]")])
def test_a_tensor_that_would_be_read_in_another_way_is_refused(path, old, new):
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(ValueError, match="header does not match its checksum"):
        archive.read(path, kind="fit", versions=[2])


def test_a_file_from_before_the_header_had_a_checksum_opens(path):
    header = {"pyro_me": "fit", "version": "2", "details": "[1]"}
    safetensors.torch.save_file({"weight": torch.ones(2)}, path, header)
    assert archive.read(path, kind="fit", versions=[2])[1:] == ([1], 2)
