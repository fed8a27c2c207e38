import copy
import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from safetensors.numpy import load_file
from scipy.spatial.distance import cdist
from torch import nn

import pyro_me as me
from pyro_me.core import archive
from pyro_me.storage import files

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")
N = 61
rng = np.random.default_rng(0)
X, SD = 5 + rng.normal(size=(N, 2)), rng.uniform(0.1, 0.3, N)
W = X + SD[:, None] * rng.normal(size=(N, 2))
Y, COUNTS = np.sin(X[:, 0]) + 0.3 * rng.normal(size=N), rng.poisson(3, N)
Z = {"site": rng.choice(["north", "south", "west"], N), "age": rng.normal(50, 9, N)}
REPLICATED = me.errors.from_replicates(W, np.where(SD[:, None] > 0.25, np.nan, X))
QUICK = {"function": "linear", "prior": "student_t", "steps": 3, "progress": False}
QUICK |= {"posterior": "laplace"}  # `rich` has the default

CASES = {
    "adaptive": {"prior": "adaptive", "likelihood": "heteroscedastic", "z": Z, "dtype": "float64"},
    "leaning": {"prior": me.priors.AdaptiveMixture(components=2), "z": Z},
    "mixture": {"prior": "mixture", "likelihood": me.likelihoods.StudentT(7), "function": "mlp"},
    "nice": {
        "w": REPLICATED[0],
        "error": REPLICATED[1],
        "prior": "nice",
        "function": "gaussian_process",
    },
    "spline": {"prior": "spline", "error": me.errors.Laplace(SD), "z": Z, "z_inside": True},
    "gamma": {"prior": "gamma", "error": me.errors.LogNormal(0.05), "z": Z},
    "distribution": {"prior": dist.Normal(5.0, 2.0), "error": dist.Uniform(-0.4, 0.5)},
    "frozen": {"prior": me.priors.StudentT(scale=2), "error": me.errors.StudentT(0.2, 4)},
    "berkson": {"prior": None, "error": me.errors.Berkson(0.2)},
    "correlated": {"error": me.errors.Correlated(SD, 0.3), "y_sd": SD},
    "covariance": {"w": W, "error": me.errors.MultivariateNormal([[0.04, 0], [0, 0]])},
    "censored": {"likelihood": "censored", "censored": np.where(Y < -1, -1, 0)},
    "bernoulli": {"likelihood": "bernoulli", "y": np.where(Y > -0.6, "yes", "no")},
    "binomial": {"likelihood": "binomial", "y": COUNTS, "trials": 20},
    "poisson": {"likelihood": "poisson", "y": COUNTS, "exposure": SD},
    "negative_binomial": {"likelihood": "negative_binomial", "y": COUNTS},
}


def quick(**options):
    return me.fit(**{"w": W[:, 0], "y": Y, "error": 0.2} | QUICK | options)


def reloaded(fit, folder, data=True, **own):
    fit.save(folder / "fit", data=data)
    return me.load(folder / "fit", **own)


def assert_same(one, other):
    """Equal all the way down, types and precisions included."""
    assert type(one) is type(other)
    if isinstance(one, nn.Module):
        assert repr(one) == repr(other) and one.training == other.training
        assert_same(dict(one.state_dict()), dict(other.state_dict()))
        assert_same(*([p.requires_grad for p in each.parameters()] for each in (one, other)))
    elif dataclasses.is_dataclass(one):
        for field in dataclasses.fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, dict):
        assert list(one) == list(other)
        assert_same(list(one.values()), list(other.values()))
    elif isinstance(one, list | tuple):
        for pair in zip(one, other, strict=True):
            assert_same(*pair)
    elif isinstance(one, np.ndarray | torch.Tensor):
        assert one.dtype == other.dtype and one.tolist() == other.tolist()
    elif hasattr(one, "berkson"):
        assert repr(one) == repr(other)
    else:
        assert one == other


def assert_same_fit(one, other):
    assert_same(one._state, other._state)
    assert_same(one.true_values(), other.true_values())


@pytest.fixture(scope="module")
def rich():
    """The default parts, with categories, per-row errors, a dropped row, labels and a restart."""
    index = pd.MultiIndex.from_arrays(
        [[f"patient {i}" for i in range(N)], pd.date_range("2020", periods=N)]
    )
    rows = pd.DataFrame({"dose": W[:, 0], "effect": np.r_[np.nan, Y[1:]], **Z}, index)
    options = {"y_sd": SD / 2, "missing": "drop", "restarts": 2, "steps": 4, "progress": False}
    fit = me.fit(rows.dose, rows.effect, SD, z=rows[list(Z)], **options)
    assert fit._state.restarts
    return fit


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_fit_comes_back_whole_from_a_file_a_pickle_and_a_copy(name, tmp_path):
    fit = quick(**CASES[name])
    for twin in reloaded(fit, tmp_path), pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit):
        assert_same_fit(fit, twin)


def test_labels_categories_and_restarts_come_back(rich, tmp_path):
    assert_same_fit(rich, reloaded(rich, tmp_path))


EVERY_METHOD = """
from unittest.mock import patch
import numpy as np

@patch("pyro_me.workflows.resampling.FEWEST_STEPS", 2)
@patch.multiple("pyro_me.posterior.methods", BUDGET=0, LEAST_BUDGET=0)  # no chains for a refit
def answers(fit):
    x, z = [4.0, 5.0, 6.0], {"site": "west", "age": 40}
    quiet = {"progress": False}
    values = [
        fit.curve(x, z), fit.derivative(x), fit.band(x, simultaneous=True), fit.predict(x, 0.2, z),
        fit.prediction_interval(x, 0.2, z, y_sd=0.1), fit.true_values(), fit.density(x), fit.sigma,
        fit.coefficients, fit.bootstrap(2, **quiet).curves(x),
        fit.sensitivity([0.5], **quiet).curves(x), fit.to_arviz(draws=3).posterior["x"],
    ]
    return repr([np.asarray(each).tolist() for each in values]) + str(fit.summary())
"""


def test_every_method_gives_the_same_numbers_in_a_new_process(rich, tmp_path):
    rich.save(tmp_path / "fit")
    script = (
        f"{EVERY_METHOD}\nimport pyro_me, sys\nprint(ascii(answers(pyro_me.load(sys.argv[1]))))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "fit"], capture_output=True, text=True
    )
    exec(EVERY_METHOD, here := {})
    assert run.stdout.strip() == ascii(here["answers"](rich)), run.stderr


def test_a_fit_saved_without_rows_still_answers_and_can_be_saved_again(rich, tmp_path):
    bare, x = reloaded(reloaded(rich, tmp_path, data=False), tmp_path), [4.0, 5.0, 6.0]
    for fit in bare, pickle.loads(pickle.dumps(bare)):
        assert_same(fit.curve(x), rich.curve(x))
        assert_same(fit.band(x), rich.band(x))
        assert_same(fit.predict(x, 0.2), rich.predict(x, 0.2))
        assert fit.coefficients.equals(rich.coefficients)
        assert "site[west]" in str(fit.summary())
    with pytest.raises(ValueError, match="saved without them"):
        bare.true_values()
    assert rich._state.table is not None


def test_a_file_without_rows_holds_no_value_or_label_of_any_row(rich, tmp_path):
    def found(data):
        rich.save(tmp_path / "fit", data=data)
        held = np.concatenate([each.ravel() for each in load_file(tmp_path / "fit").values()])
        values = np.r_[W[1:, 0], Y[1:], Z["age"][1:], SD[1:], SD[1:] / 2]
        hits = np.isclose(held[:, None], values, rtol=1e-9, atol=0).any(0)
        return hits.mean(), b"patient" in (tmp_path / "fit").read_bytes()

    assert found(True) == (1, True)
    assert found(False) == (0, False)
    assert not any(
        len(rich.data["w"]) in each.shape
        for each in load_file(tmp_path / "fit").values()
        if each.ndim == 1
    )


def test_a_network_saved_without_rows_does_not_tell_who_was_in_the_data(tmp_path):
    members, others = np.random.default_rng(1).normal(size=(2, N, 6))
    bare = reloaded(quick(w=members, function="gaussian_process", steps=1), tmp_path, data=False)
    network, units = bare.model.network, bare._state.units.w
    inducing = units.inverse(network._undone(network.inducing)[0] * network.spread + network.centre)
    to_members, to_others = (cdist(inducing, rows).min(1) for rows in (members, others))
    # Copies of rows, even jittered by 0.2 sd, are at under half the distance.
    assert np.median(to_members) > 0.75 * np.median(to_others)
    assert (bare._state.extent[0] < members.min(0)).all()
    assert (bare._state.extent[1] > members.max(0)).all()


def test_an_error_shared_by_all_rows_is_kept_without_them(tmp_path):
    fit = quick()
    assert_same(reloaded(fit, tmp_path, data=False).predict([5.0]), fit.predict([5.0]))


def test_saving_and_loading_leave_the_random_state_alone(rich, tmp_path):
    before = torch.get_rng_state()
    reloaded(rich, tmp_path)
    assert torch.equal(before, torch.get_rng_state())


class Shifted(me.priors.Prior):
    def __init__(self, sd):
        super().__init__()
        self.sd, self.mean = sd, nn.Parameter(torch.zeros(1))

    def prepare(self, w, error_variance, z, loc, scale):
        self.sd = self.sd / float(scale)

    def forward(self, z=None):
        return dist.Normal(self.mean, self.sd).to_event(1)


class Subclassed(me.priors.AdaptiveMixture):
    pass


class Robust(me.likelihoods.Likelihood):
    def __init__(self, family):
        super().__init__()
        self.family, self.log_scale = family, nn.Parameter(torch.zeros(()))

    def forward(self, eta, x):
        return self.family(eta, self.log_scale.exp())


def network(activation=nn.Tanh, width=4):
    return nn.Sequential(nn.Linear(1, width), activation(), nn.Linear(width, 1))


def altered_mlp(activation):
    mlp = me.networks.MLP(1, [4])
    mlp._activate = activation
    return mlp


def stretched(loc, scale):
    move = dist.transforms.AffineTransform(loc, scale)
    return dist.TransformedDistribution(dist.Laplace(0.0, 1.0), [move])


@pytest.mark.parametrize(
    ("role", "right", "wrong"),
    [
        ("function", network, lambda: network(nn.ReLU)),
        ("function", lambda: network().requires_grad_(False), lambda: network(width=5)),
        ("function", lambda: altered_mlp(torch.cos), lambda: "mlp"),
        ("prior", lambda: Shifted(1.5), lambda: Shifted(2.5)),
        ("prior", Subclassed, lambda: "mixture"),
        ("prior", lambda: stretched(5.0, 1.0), lambda: stretched(5.0, 2.0)),
        ("likelihood", lambda: Robust(dist.Laplace), lambda: Robust(dist.Cauchy)),
        ("error", lambda: stretched(0.0, 0.1), lambda: stretched(0.0, 0.2)),
    ],
)
def test_a_part_of_your_own_is_loaded_by_passing_it_and_no_other(role, right, wrong, tmp_path):
    fit, fresh = quick(**{role: right()}), right()
    untouched = copy.deepcopy(fresh)
    assert_same_fit(fit, reloaded(fit, tmp_path, **{role: fresh}))
    if isinstance(fresh, nn.Module):
        assert_same(fresh, untouched)
    with pytest.raises(ValueError, match=rf"of your own.*me.load\(path, {role}=...\)"):
        me.load(tmp_path / "fit")
    with pytest.raises(ValueError, match=f"{role} does not fit"):
        me.load(tmp_path / "fit", **{role: wrong()})


def test_a_function_too_large_for_bands_is_saved_with_a_warning(tmp_path):
    fit = quick(function=me.networks.MLP(1, [16] * 24), steps=1, particles=2)  # no layer is large
    with pytest.warns(me.FitWarning, match="no bands"):
        assert_same(reloaded(fit, tmp_path, data=False).curve([5.0]), fit.curve([5.0]))


def rewrite(path, change, kind="fit", version=files.VERSION):
    tensors, details, _ = archive.read(path, kind="fit", versions=[files.VERSION])
    change(details)
    archive.write(path, tensors, details, kind=kind, version=version)


def flip_last_bit(path):
    content = path.read_bytes()
    path.write_bytes(content[:-1] + bytes([content[-1] ^ 1]))


def rename_prior(details):
    details["models"][0]["prior"]["class"] = "collections.OrderedDict"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "truncated"),
        (lambda path: path.write_text("w,y\n1,2\n"), "not a pyro_me fit"),
        (lambda path: rewrite(path, len, kind="checkpoint"), "holds a checkpoint"),
        (lambda path: rewrite(path, len, version=files.VERSION + 1), "Upgrade pyro_me"),
        (lambda path: rewrite(path, lambda details: details.pop("plan")), "damaged"),
        (lambda path: rewrite(path, rename_prior), "no prior called 'collections.OrderedDict'"),
        (flip_last_bit, "checksum"),
    ],
)
def test_a_bad_file_gets_a_clear_error(rich, damage, message, tmp_path):
    rich.save(tmp_path / "fit")
    damage(tmp_path / "fit")
    with pytest.raises(ValueError, match=message):
        me.load(tmp_path / "fit")
