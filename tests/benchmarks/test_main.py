import re
import subprocess
from pathlib import Path
from unittest import mock

import pytest

from benchmarks.__main__ import main


@pytest.fixture
def call(monkeypatch):
    """Stands in for the processes, of which Framingham's fails."""
    call = mock.Mock(side_effect=lambda words, cwd: int("benchmarks.framingham" in words))
    monkeypatch.setattr(subprocess, "call", call)
    return call


def test_the_list_has_every_benchmark_that_the_pages_with_tables_name_and_runs_none(call, capsys):
    main(["--list"])
    pages = (
        p.read_text(encoding="utf-8") for p in (Path(__file__).parents[2] / "docs").glob("*.md")
    )
    docs = "".join(page for page in pages if '--8<-- "docs/results/' in page)
    listed = capsys.readouterr().out
    module = re.compile(r"python -m benchmarks\.(\w+)")
    assert set(module.findall(listed)) == set(module.findall(docs))
    assert "benchmarks.peers  # timed" in listed and "benchmarks.studies\n" in listed
    call.assert_not_called()


def test_a_failed_command_is_named_after_all_the_others_have_run(call, capsys):
    with pytest.raises(SystemExit, match=r"failed: framingham[^;]*$"):
        main([])
    shown = [line.partition("#")[0].split()[1:] for line in capsys.readouterr().out.splitlines()]
    assert [each.args[0][1:] for each in call.call_args_list] == shown
