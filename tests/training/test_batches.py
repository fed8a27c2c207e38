import torch

from pyro_me.training.batches import Batches


def test_each_epoch_covers_every_row_in_a_new_order():
    batches = Batches(10, 4)
    first, second = ([batches.take(i).tolist() for i in range(s, s + 3)] for s in (0, 3))
    for epoch in (first, second):
        assert {row for batch in epoch for row in batch} == set(range(10))
        assert all(len(set(batch)) == 4 for batch in epoch)
    assert first != second


def test_a_batch_as_large_as_the_data_is_a_slice():
    assert Batches(5, 8).take(3) == slice(None)


def test_the_state_carries_the_order_to_another_instance():
    batches, other = Batches(50, 7), Batches(50, 7)
    assert not torch.equal(batches.take(11), other.take(11))
    other.load_state_dict(batches.state_dict())
    assert torch.equal(batches.take(11), other.take(11))
