"""Every call that a release took is still taken. Never regenerate the signatures."""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest

import pyro_me as me

RELEASED = [
    pytest.param(name, arguments, id=f"{path.parent.name}-{name}")
    for path in sorted((Path(__file__).parent / "fixtures").glob("release_*/signatures.json"))
    for name, arguments in json.loads(path.read_text()).items()
]


@pytest.mark.parametrize(("name", "arguments"), RELEASED)
def test_every_call_that_a_release_took_is_still_taken(name, arguments):
    thing = reduce(getattr, name.split("."), me)
    if arguments is None:
        return
    now = inspect.signature(thing).parameters
    for position, (argument, kind, required) in enumerate(arguments):
        assert now[argument].kind.name == kind
        assert required or now[argument].default is not inspect.Parameter.empty
        assert kind != "POSITIONAL_OR_KEYWORD" or list(now)[position] == argument
    added = [p for key, p in now.items() if key not in {each[0] for each in arguments}]
    assert [p.name for p in added if p.default is p.empty] == []
