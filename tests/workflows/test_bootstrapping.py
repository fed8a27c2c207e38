from copy import deepcopy
from dataclasses import replace
from itertools import count
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
import torch
from scipy import special, stats

import pyro_me as me
from pyro_me.core.isolation import isolated
from pyro_me.training import engine
from pyro_me.training.modes import Search
from pyro_me.workflows import resampling
from pyro_me.workflows.bootstrapping import Bootstrap, _generator

pytestmark = [
    pytest.mark.filterwarnings("ignore:Training had not converged"),
    pytest.mark.usefixtures("unchecked"),
]

N = 300
X, OTHER, U, NOISE = np.random.default_rng(0).normal(size=(4, N))
W, Z = X + 0.6 * U, 2 * (0.5 * X + OTHER)
Y = 1 + 0.8 * X + 0.25 * Z + 0.4 * NOISE


def line(w, y, error, **options):
    if not isinstance(error, me.errors.Berkson):
        options["prior"] = me.priors.GaussianMixture(np.size(w[0]), components=1)
    usual = {"function": "linear", "steps": 2, "posterior": "laplace", "progress": False}
    return me.fit(w, y, error, **usual | options)


@pytest.fixture(scope="module")
def fit():
    return line(W, Y, 0.6, z=Z, steps=80, posterior="auto")


@pytest.fixture
def brief(monkeypatch):
    """Replicates of two steps, for tests of everything but their accuracy."""
    monkeypatch.setattr(resampling, "FEWEST_STEPS", 2)
    monkeypatch.setattr(resampling, "SHARE", 0)


def simulated(generator, seed=0):
    with isolated(seed):
        return generator.simulate()


def by_moments(rows):
    """The corrected least-squares coefficients of x and z, in standard units."""
    moments = np.cov(np.column_stack([rows.w, rows.z, rows.y]).T)
    moments[0, 0] -= rows.error.sd(rows.w)[0, 0].item() ** 2
    return np.linalg.solve(moments[:2, :2], moments[:2, 2])


def test_replicates_move_all_the_way_and_scatter_as_laplace_says(fit):
    # Each replicate must reach the closed-form estimate of its own data, whose sd is cheap to find.
    generator = _generator(fit._state, None)
    exact = np.array([by_moments(simulated(generator, seed)) for seed in range(400)])
    sd = fit._state.deviations[:, [0, 2]].std(0).numpy()
    assert exact.std(0) == pytest.approx(sd, rel=0.12)
    for seed in np.argsort(exact[:, 0])[[12, -12]].tolist():
        model = generator.replicate(seed)
        found = np.array([model.network.weights[0].item(), model.coefficients.item()])
        assert (np.abs(found - exact[seed]) < 0.4 * sd).all()


def test_replicates_of_a_curve_move_as_far_as_fresh_fits_to_their_data():
    # A line is solved in a step or two. A curve is not, and if it lags the band is too narrow.
    options = {"function": "gaussian_process", "steps": None}
    x = np.linspace(-1.5, 1.5, 31)
    fit = line(X + 0.3 * U, np.sin(2 * X) + 0.3 * NOISE, 0.3, **options)
    state, moved, expected = fit._state, [], []
    generator = _generator(state, None)
    for seed in range(2):
        rows = simulated(generator, seed)
        w, y = state.units.w.inverse(rows.w.numpy()), state.response(rows.y)
        expected.extend(line(w, y, 0.3, **options).curve(x) - fit.curve(x))
        replicate = me.Fit(replace(state, model=generator.replicate(seed)))
        moved.extend(replicate.curve(x) - fit.curve(x))
    assert np.dot(moved, expected) / np.dot(expected, expected) == pytest.approx(1, abs=0.15)


def test_intervals_are_those_of_the_law_of_the_replicates(fit):
    state, models = fit._state, []
    for level, slope, effect in 0.1 * np.random.default_rng(1).normal(size=(600, 3)):
        models.append(model := deepcopy(fit.model))
        model.network.weights.data += torch.tensor([slope, level])
        model.coefficients.data += effect
    boot, scale = Bootstrap(state, models, 0, True, False), 0.1 * state.units.y.scale
    t = np.linspace(-3, 3, 31)
    x, sd = state.units.w.inverse(t[:, None]), scale * np.hypot(1, t)
    assert boot.curves(x).std(0) == pytest.approx(sd, rel=0.1)
    assert boot.band(x, 0.9).upper - fit.curve(x) == pytest.approx(1.645 * sd, rel=0.1)
    whole = boot.band(x, 0.9, simultaneous=True)
    assert fit.curve(x) - whole.lower == pytest.approx(stats.chi(2).ppf(0.9) * sd, rel=0.1)
    inside = (whole.lower <= boot.curves(x)) & (boot.curves(x) <= whole.upper)
    assert inside.all(1).mean() == pytest.approx(0.9, abs=0.005)
    slopes = boot.band(x, derivative=True).upper - fit.derivative(x)
    assert slopes == pytest.approx(1.96 * scale / state.units.w.scale[0], rel=0.1)
    row, se = boot.coefficients.iloc[0], scale / Z.std()
    assert row["estimate"] == fit.coefficients["estimate"].item()
    assert [row["se"], row["upper"] - row["lower"]] == pytest.approx([se, 3.92 * se], rel=0.1)


def test_per_row_errors_hold_x_at_its_estimate_and_keep_their_sizes():
    sd = np.resize([0.0, 0.2, 0.6], N)
    fit = line(X + sd * U, Y, sd)
    units, generator = fit._state.units, _generator(fit._state, None)
    w = np.array(
        [units.w.inverse(simulated(generator, seed).w.numpy())[:, 0] for seed in range(30)]
    )
    gaps = (w - fit.true_values().mean).reshape(-1, 3)
    assert np.sqrt(np.mean(gaps**2, 0)) == pytest.approx([0.0, 0.2, 0.6], rel=0.05, abs=1e-6)
    assert _generator(fit._state, False).x is None


def test_a_berkson_error_keeps_w_and_redraws_x():
    fit = line(X, 2 * W + 0.1 * NOISE, me.errors.Berkson(np.resize([0.5, 0.7], N)), steps=30)
    rows = fit._state.rows
    new = simulated(_generator(fit._state, None))
    assert torch.equal(new.w, rows.w)
    spread = np.std(fit._state.response(new.y) - fit.curve(X))
    assert spread == pytest.approx(np.hypot(0.61 * fit.derivative(0.0)[0], fit.sigma), rel=0.12)
    with pytest.raises(ValueError, match="Berkson"):
        fit.bootstrap(conditional=True)


def test_correlated_errors_stay_correlated():
    y = X + 0.5 * (0.8 * U + 0.6 * NOISE)
    fit = line(W, y, me.errors.Correlated(0.6, 0.8), y_sd=0.5, steps=60)
    generator = _generator(fit._state, True)
    new = simulated(generator)
    residual = (new.y - fit.model.predictor(generator.x)).detach()
    expected = 0.8 * 0.5 / np.hypot(0.5, fit.sigma)
    assert np.corrcoef((new.w - generator.x)[:, 0], residual)[0, 1] == pytest.approx(
        expected, abs=0.08
    )


def test_a_detection_limit_censors_the_new_responses():
    fit = line(W, Y.clip(0.5), 0.6, censored=-1.0 * (Y < 0.5), steps=30)
    new = simulated(_generator(fit._state, None))
    assert fit._state.response(new.y).min() == pytest.approx(0.5)
    assert -new.known["censored"].mean() == pytest.approx(np.mean(Y < 0.5), abs=0.08)


def test_a_multiplicative_error_gives_positive_measurements():
    fit = line(np.exp(W), Y, me.errors.LogNormal(0.3))
    assert (simulated(_generator(fit._state, None)).w > fit._state.rows.error.lower).all()


COUNTS = np.random.default_rng(2).binomial(5, stats.norm.cdf(X))
LINKS = dict.fromkeys(["bernoulli", "binomial"], special.logit)
LINKS |= dict.fromkeys(["poisson", "negative_binomial"], np.log)


@pytest.mark.parametrize(
    ("w", "y", "error", "options"),
    [
        (W, COUNTS > 2, me.errors.Laplace(0.5), {"likelihood": "bernoulli"}),
        (W, COUNTS, me.errors.StudentT(0.3, 4), {"likelihood": "binomial", "trials": 5}),
        (W, COUNTS, torch.distributions.Uniform(-0.5, 0.5), {"likelihood": "poisson"}),
        (W, COUNTS, me.errors.Berkson(0.3), {"likelihood": "negative_binomial", "exposure": 2}),
        (
            W,
            Y,
            0.5,
            {"likelihood": "student_t", "function": "gaussian_process", "dtype": "float64"},
        ),
        (np.c_[W, Z], Y, [0.5, 0.0], {"likelihood": "heteroscedastic"}),
    ],
)
def test_each_likelihood_and_law_gives_a_band_as_wide_as_its_replicates_stray(
    brief, w, y, error, options
):
    fit, link = line(w, y, error, **options), LINKS.get(options["likelihood"], np.asarray)
    before = fit.curve(w[:4])
    boot = fit.bootstrap(3, progress=False)
    # A further replicate strays less than the median of three with probability one half.
    half = np.median(np.abs(link(boot.curves(w[:4])) - link(before)), 0)
    lower, upper = boot.band(w[:4], 0.5)
    assert link(upper) - link(before) == pytest.approx(half, rel=1e-3)
    assert link(before) - link(lower) == pytest.approx(half, rel=1e-3)
    band = boot.band(w[:4], 0.5, simultaneous=True)
    assert ((band.lower < before) & (before < band.upper)).all()
    assert ((band.lower <= lower) & (upper <= band.upper)).all()
    assert boot.band(w[:4], 0.5, derivative=True).lower.shape == w[:4].shape
    assert (fit.curve(w[:4]) == before).all()


def test_each_replicate_estimates_a_law_from_replicates_anew(monkeypatch):
    second = np.where(np.arange(N) < 20, X + 0.6 * OTHER, np.nan)
    w, error = me.errors.from_replicates(W, second)
    fit, variances = line(w, Y, error, posterior="auto"), []

    def record(program, guide, plan):
        law = program.model.measuring(program.data["error"])
        variances.append(law(program.data["w"]).variance[-1].item())
        return SimpleNamespace(history=fit._state.history)

    monkeypatch.setattr(engine, "train", record)
    sds = fit.bootstrap(80, progress=False).draws()["error.sd"]
    np.testing.assert_allclose(np.sqrt(variances) * w.std(), sds, rtol=1e-4)
    assert stats.ks_2samp(sds, fit.draws()["error.sd"]).pvalue > 0.01


def test_the_seed_alone_fixes_the_result_even_on_a_dask_cluster(fit, brief, monkeypatch):
    distributed = pytest.importorskip("distributed")
    # Dask would otherwise look for this machine's outward address.
    monkeypatch.setattr(distributed.utils, "_get_ip", lambda *_, **__: "127.0.0.1")
    alone = fit.bootstrap(3, progress=False).curves(X[:3])
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.Client(processes=False, n_workers=2, threads_per_worker=1, **local),
        joblib.parallel_config("dask"),
    ):
        assert (fit.bootstrap(3, progress=False).curves(X[:3]) == alone).all()
    assert (fit.bootstrap(3, seed=1, progress=False).curves(X[:3]) != alone).all()


def test_ctrl_c_keeps_the_finished_replicates_and_says_so(fit, brief, monkeypatch):
    finish, calls = Search.finish, count()

    def interrupted(self):
        if next(calls) >= 3:
            raise KeyboardInterrupt
        return finish(self)

    monkeypatch.setattr(Search, "finish", interrupted)
    with pytest.warns(me.FitWarning, match="interrupted, and rests on 3 of 10"):
        boot = fit.bootstrap(10, progress=False)
    assert repr(boot) == "<Bootstrap, model-based: 3 replicates, unfinished>"
    with pytest.warns(me.FitWarning, match="needs at least 19"):
        boot.band([0.0])
    with pytest.raises(KeyboardInterrupt):
        fit.bootstrap(10, progress=False)


def test_failed_replicates_are_counted_and_reported(fit, brief, monkeypatch):
    simulate, calls = resampling.Generator.simulate, count()

    def spoiled(self):
        rows = simulate(self)
        return rows if next(calls) < 2 else replace(rows, y=rows.y * 1e30)

    monkeypatch.setattr(resampling.Generator, "simulate", spoiled)
    with pytest.warns(me.FitWarning, match="1 of 3 bootstrap replicates failed"):
        assert fit.bootstrap(3, progress=False).failed == 1
    with pytest.raises(FloatingPointError, match="2 of 2 bootstrap replicates failed"):
        fit.bootstrap(2, progress=False)


@pytest.mark.parametrize(
    "bad", [{"replicates": 1}, {"conditional": "yes"}, {"seed": -1}, {"progress": "no"}]
)
def test_bad_options_are_named(fit, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        fit.bootstrap(**bad)
