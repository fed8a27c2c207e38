import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pyro_me as me
from pyro_me.report import naive
from pyro_me.report.plots import KINDS, covariates

pytestmark = pytest.mark.filterwarnings("ignore::pyro_me.FitWarning")

N = 150
rng = np.random.default_rng(0)
X = rng.normal(size=(N, 3))
W = pd.DataFrame(X + 0.3 * rng.normal(size=(N, 3)), columns=["$a^$", "b", "c"])
A, Y = W["$a^$"], X[:, 0] + 0.2 * rng.normal(size=N)


def quick(w, y, **options):
    return me.fit(w, y, 0.3, **{"steps": 30, "function": "linear", "progress": False} | options)


def drawn(fit, kind="curve", **options):
    """The axes, and what is drawn on them by its name in the legend."""
    ax = Figure(figsize=(4, 3), dpi=40).subplots()
    assert fit.plot(kind, ax=ax, **options) is ax
    handles, labels = ax.get_legend_handles_labels()
    return ax, dict(zip(labels, handles, strict=True))


@pytest.fixture(scope="module")
def fit():
    return quick(A, Y)


@pytest.fixture(scope="module")
def wide():
    return quick(W, Y + 5 * X[:, 1], steps=50)


OF_OTHER_OUTCOMES = "survival", "probabilities", "odds_ratios"


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in OF_OTHER_OUTCOMES])
def test_every_kind_renders_with_a_name_that_is_no_formula(fit, kind):
    ax, parts = drawn(fit, kind)
    ax.figure.savefig(io.BytesIO())
    assert ax.get_xlabel() and (
        ax.get_yticklabels() if kind == "effects" else parts and ax.get_ylabel()
    )


def test_the_curve_plot_shows_the_data_the_fit_and_least_squares(fit):
    parts = drawn(fit, level=0.8)[1]
    x, curve = parts["Corrected"].get_data()
    np.testing.assert_allclose(curve, fit.curve(x))
    np.testing.assert_allclose(parts["Data"].get_offsets(), np.c_[A, Y])
    assert parts["80% band"].get_paths()[0].vertices[:, 1].max() == fit.band(x, 0.8).upper.max()
    naive = parts["Naive (error ignored)"].get_ydata()
    np.testing.assert_allclose(naive, np.polyval(np.polyfit(A, Y, 1), x), atol=0.03)


def test_the_naive_fit_is_made_once_and_only_if_wanted(monkeypatch):
    calls, refit = [], naive.rescaled
    monkeypatch.setattr(naive, "rescaled", lambda *given: calls.append(1) or refit(*given))
    fit = quick(A, Y, steps=2)
    drawn(fit, naive=False, band=False)
    assert not calls
    drawn(fit, band=False)
    drawn(fit, "derivative", band=False)
    assert len(calls) == 1


def test_many_rows_are_thinned_and_the_legend_says_so(fit):
    assert len(drawn(fit, max_points=50)[1]["Data (50 of 150 rows)"].get_offsets()) == 50


def test_a_slice_holds_the_other_columns_and_takes_their_effect_out_of_y(wide):
    ax, parts = drawn(wide, column="$a^$", at={"b": 1.0}, naive=False)
    x, curve = parts["Corrected"].get_data()
    np.testing.assert_allclose(curve, wide.curve(np.c_[x, 1 + 0 * x, W.c.mean() + 0 * x]))
    assert "b = 1," in ax.get_title()
    assert np.mean(abs(parts["Partial residuals"].get_offsets()[:, 1] - (Y + 5))) < 1


def test_two_columns_give_contours(wide):
    ax, _ = drawn(wide, column=("c", "b"), limits=[(-1, 1), (-2, 2)], naive=True)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_ylim()) == ("c", "b", (-2, 2))
    assert ax.collections[0].zmax == pytest.approx(
        wide.curve([[A.mean(), 2, c] for c in (-1, 1)]).max()
    )


def test_a_marginal_density_from_draws_matches_the_exact_one(fit):
    grid = np.linspace(-3, 3, 200)
    estimate = covariates._marginal(fit._state, 0, grid)
    np.testing.assert_allclose(estimate, fit.density(grid), atol=0.015)


def test_the_true_values_drawn_are_the_fits(wide):
    points = drawn(wide, "true_values", column="b")[1]["Posterior mean ± sd"].get_offsets()
    np.testing.assert_allclose(points, np.c_[W.b, wide.true_values().mean[:, 1]], atol=1e-5)


@pytest.mark.parametrize(
    ("likelihood", "size", "label"),
    [("binomial", "trials", "y per trial"), ("poisson", "exposure", "y per unit of exposure")],
)
def test_counts_are_drawn_on_the_curves_scale(likelihood, size, label):
    counts, sizes = np.arange(N) % 4, 4 + np.arange(N) % 5
    fit = quick(A, counts, likelihood=likelihood, steps=2, **{size: sizes})
    ax, parts = drawn(fit, naive=False, band=False)
    np.testing.assert_allclose(parts["Data"].get_offsets()[:, 1], counts / sizes)
    assert ax.get_ylabel() == label


@pytest.mark.parametrize("event", ["rare", "usual"])
def test_a_risk_near_either_end_fills_the_axes_and_the_rows_are_ticks_at_the_edges(event):
    ill = (np.arange(N) % 10 == 0) == (event == "rare")
    fit = quick(A, np.where(ill, "yes", "no"), likelihood="bernoulli")
    ax, parts = drawn(fit, naive=False)
    band = parts["95% band"].get_paths()[0].vertices[:, 1]
    assert np.ptp(band) > 0.8 * np.ptp(ax.get_ylim()) and np.ptp(ax.get_ylim()) < 0.6
    np.testing.assert_allclose(parts["y = yes (top)"].get_xdata(), A[ill])
    np.testing.assert_allclose(parts["y = no (bottom)"].get_xdata(), A[~ill])
    assert ax.get_ylabel() == "P(y = yes)"


@pytest.mark.parametrize(("likelihood", "size"), [("binomial", "trials"), ("poisson", "exposure")])
def test_rare_counts_are_pooled_in_bins_and_do_not_squash_the_curve(likelihood, size):
    counts, sizes = 1 * (np.arange(N) % 7 == 0), 1 + np.arange(N) % 2
    fit = quick(A, counts, likelihood=likelihood, steps=10, **{size: sizes})
    ax, parts = drawn(fit, naive=False, band=False)
    fifths = pd.DataFrame({"y": counts, "n": sizes}).groupby(pd.qcut(A, 5), observed=True).sum()
    np.testing.assert_allclose(parts["Binned data ± se"].get_offsets()[:, 1], fifths.y / fifths.n)
    assert ax.get_ylim()[1] < 0.5


def test_a_legend_is_boxed_off_from_the_data(fit):
    frame = drawn(fit, naive=False)[0].get_legend().get_frame()
    assert frame.get_facecolor()[3] == frame.get_edgecolor()[3] == 1
    assert frame.get_linewidth() > 0 and max(frame.get_edgecolor()[:3]) < 0.5


def test_where_the_layout_makes_room_a_legend_is_under_the_axes_and_inside_the_figure(fit):
    figure = Figure(figsize=(4, 3), dpi=40, layout="constrained")
    ax = fit.plot(ax=figure.subplots())
    figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert 0 <= box.y0 < box.y1 <= ax.xaxis.label.get_window_extent().y0
    assert 0 <= box.x0 < box.x1 <= figure.bbox.x1


def test_each_entry_of_the_residuals_legend_stands_alone(fit):
    parts = drawn(fit, "residuals")[1]
    assert list(parts) == ["Rows", "Expected 10, 50 and 90% quantiles", "Observed quantiles"]


def test_a_title_names_each_column_that_is_held_and_no_other():
    z = {"age": 50 + X[:, 2], "site": np.array(["north", "south", "west"])[np.arange(N) % 3]}
    fit = quick(W.iloc[:, :2], Y, z=z, steps=2)

    def title(**options):
        return drawn(fit, column=0, at={"b": 1}, naive=False, band=False, **options)[0].get_title()

    assert title() == "At b = 1, the average age and site"
    assert title(z={"age": 60, "site": "west"}) == "At b = 1, age = 60, site = west"
    assert title(z={"age": 60, "site": "north"}).endswith("site = north")


def test_censored_rows_are_arrows_apart_from_the_data():
    fit = quick(A, Y.clip(-1), censored=-1 * (Y < -1), steps=2)
    parts = drawn(fit, naive=False, band=False)[1]
    assert len(parts["Upper limit"].get_offsets()) == (Y < -1).sum()
    assert len(parts["Data"].get_offsets()) == (Y >= -1).sum()


def test_a_fit_saved_without_rows_draws_what_it_can(fit, tmp_path):
    fit.save(tmp_path / "fit", data=False)
    bare = me.load(tmp_path / "fit")
    assert list(drawn(bare)[1]) == ["Corrected", "95% band"]
    assert list(drawn(bare, "density")[1]) == ["True (deconvolved)"]
    with pytest.raises(ValueError, match="saved without"):
        drawn(bare, naive=True)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kind": "curves"}, "'curve', 'derivative'"),
        ({"colour": "red"}, "no option 'colour'.*column, at"),
        ({"column": "d"}, "'b', 'c'"),
        ({"column": ("b", "b")}, "two different"),
        ({"column": "b", "at": {"b": 0}}, "Leave it out of at"),
        ({"at": {"b": np.nan}}, "^at "),
        ({"limits": (1, 0)}, "low below high"),
        ({"level": 95}, "give 0.95"),
        ({"column": ("b", "c"), "band": True}, "no band"),
        ({"ax": [1]}, "one matplotlib Axes"),
    ],
)
def test_bad_options_are_refused_and_leave_no_figure(wide, options, words):
    before = plt.get_fignums()
    with pytest.raises((ValueError, TypeError), match=words):
        wide.plot(**options)
    assert plt.get_fignums() == before
