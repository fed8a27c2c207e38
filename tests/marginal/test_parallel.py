import warnings

import joblib
import numpy as np
import pytest
import torch

import pyro_me as me
from pyro_me.marginal import integration
from pyro_me.marginal.parallel import run_all


def run(function, arguments, jobs=None):
    return run_all(function, arguments, jobs=jobs, progress=False, label="Test")


def test_jobs_defers_to_the_surrounding_configuration():
    from threading import get_ident

    assert run(get_ident, [()]) == [get_ident()]
    with joblib.parallel_config("threading", n_jobs=2):
        assert get_ident() not in run(get_ident, [(), ()])
        assert run(get_ident, [()], jobs=1) == [get_ident()]


def test_warnings_and_errors_reach_the_caller():
    with joblib.parallel_config("threading", n_jobs=2):
        with pytest.warns(RuntimeWarning, match="look"):
            run(warnings.warn, [("look", RuntimeWarning)])
        with pytest.raises(ZeroDivisionError):
            run(divmod, [(1, 1), (1, 0)])


def test_the_callers_random_state_is_left_alone():
    before = torch.get_rng_state()
    run(torch.rand, [(3,)])
    assert torch.equal(torch.get_rng_state(), before)


def test_workers_that_share_the_rows_give_the_same_fit(monkeypatch, unchecked):
    monkeypatch.setattr(integration, "SHARED", 2000)
    x, u, noise = np.random.default_rng(0).normal(size=(3, 600))
    options = {"function": "linear", "prior": "student_t", "batch_size": 300}
    options |= {"posterior": "laplace", "progress": False}
    alone, shared = (me.fit(x + 0.3 * u, x + noise, 0.3, jobs=n, **options) for n in (None, 2))
    np.testing.assert_allclose(shared.parameters, alone.parameters, atol=1e-6)


@pytest.mark.parametrize("jobs", [0, 1.5, "two", True])
def test_a_bad_number_of_workers_is_refused(jobs):
    with pytest.raises((TypeError, ValueError), match="jobs"):
        run(abs, [(1,)], jobs)
