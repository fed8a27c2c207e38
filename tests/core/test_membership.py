import pandas as pd
import torch

from pyro_me.core.membership import Membership


def test_totals_and_the_rows_of_units_are_those_of_pandas():
    members, values = Membership.of(torch.randint(100, 130, (200,))), torch.randn(200, 2).double()
    grouped = pd.DataFrame(values).groupby(members.index.numpy())
    torch.testing.assert_close(members.mean(values, 0), torch.tensor(grouped.mean().to_numpy()))
    rows, own = members.take(torch.tensor([7, 2, 7]))
    assert rows.tolist() == [row for unit in (7, 2, 7) for row in grouped.indices[unit]]
    torch.testing.assert_close(own.sum(values[rows], 0), members.sum(values, 0)[[7, 2, 7]])


def test_a_large_unit_enlarges_only_its_own_piece():
    members = Membership(torch.repeat_interleave(torch.tensor([5] * 100 + [500] + [5] * 100)), 201)
    pieces = members.split(torch.arange(201), 100)
    assert torch.cat(pieces).tolist() == list(range(201))
    *others, largest = sorted(len(members.take(piece)[0]) for piece in pieces)
    assert max(others) <= 100 and largest <= 600
