import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_me as me

STANDARD = dist.Normal(0.0, 1.0)


def true_x(w):
    return me.true_value("x", w, prior=STANDARD, error=0.2)


def no_plate(w, y):
    x = pyro.sample("x", dist.Normal(w, 1.0))
    pyro.sample("y", dist.Normal(x, 1.0), obs=y)


def after_the_plate(response):
    def model(w, y):
        with pyro.plate("rows", len(w)):
            x = true_x(w)
        pyro.sample("y", response(x), obs=y)

    return model


def in_the_plate(statement):
    def model(w, y):
        with pyro.plate("rows", len(w)):
            statement(true_x(w), y)

    return model


def observing(response, shape=(-1,)):
    return in_the_plate(lambda x, y: pyro.sample("y", response(x), obs=y.reshape(shape)))


def global_vector(w, y):
    pyro.sample("slopes", dist.Normal(torch.zeros(2), 1.0))
    observing(lambda x: dist.Normal(x, 1.0))(w, y)


MISTAKES = {
    "no plate": (no_plate, "'x' is in no plate"),
    "y after the plate": (after_the_plate(lambda x: dist.Normal(x, 1.0)), "'y' is in no plate"),
    "y as one event": (after_the_plate(lambda x: dist.Normal(x, 1.0).to_event(1)), "'y'.*no plate"),
    "global vector": (global_vector, "'slopes'.*to_event"),
    "local vector": (
        in_the_plate(lambda x, y: pyro.sample("u", dist.Normal(torch.zeros(len(y), 2), 1.0))),
        "site u.*to_event",
    ),
    "column mean": (observing(lambda x: dist.Normal(x[..., None], 1.0)), "'y' pairs every row"),
    "column y": (observing(lambda x: dist.Normal(x, 1.0), (-1, 1)), "'y' pairs every row"),
    "square mean": (observing(lambda x: dist.Normal(x[..., None] + x, 1.0)), "'y' pairs every"),
    "rows as an event": (observing(lambda x: dist.Normal(x, 1.0).to_event(1)), "'y' pairs every"),
    "hidden count": (in_the_plate(lambda x, y: pyro.sample("k", dist.Poisson(2.0))), "'k' is dis"),
}


@pytest.mark.parametrize("by", ["guide", "train"])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_usual_mistake_names_its_site(mistake, by):
    model, message = MISTAKES[mistake]
    data = {"w": torch.randn(12), "y": torch.randn(12)}
    with pytest.raises(ValueError, match=message):
        me.guides.AutoEncoder(model)(**data) if by == "guide" else me.train(model, data)


def test_a_square_too_large_for_memory_is_found_on_a_few_rows():
    def response(x):
        assert len(x) < 1000
        return dist.Normal(x[..., None] + x, 1.0)

    with pytest.raises(ValueError, match="'y' pairs every row"):
        me.train(observing(response), {"w": torch.randn(10**5), "y": torch.randn(10**5)})


def test_data_that_a_site_cannot_produce_names_the_site():
    model = observing(lambda x: dist.Poisson(x.exp()))
    with pytest.raises(ValueError, match="Site 'y'"):
        me.train(model, {"w": torch.randn(12), "y": torch.rand(12)})
