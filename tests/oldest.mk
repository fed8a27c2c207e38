# `make oldest` runs the tests of `make quick` on the lowest versions that setup.cfg admits. It is
# not part of `make test`, as that torch is a download of some gigabytes. Run it, with PYTHON the
# oldest Python admitted, after changing a bound or calling something new in a dependency.
OLDEST := .venv-oldest
OLDEST_PIP := $(OLDEST)/bin/uv pip --quiet
# The newest pyarrow refuses NumPy 1 on import, without declaring so, and the oldest scikit-learn
# does not see the column names of a polars 2 frame.
OLDEST_TOOLS := astropy hypothesis "polars<2" "pyarrow<21" pytest statsmodels

# The parts' own tests, and one fit of each kind against an independent answer. Between them, they
# use every requirement, and those of the extras `dask` and `datasets`. The extra `benchmarks` needs
# NumPy 2, so its bound is the version in constraints.txt.
QUICK_TESTS := \
	pyro_me/baselines/kriging.py \
	pyro_me/baselines/splines.py \
	tests/api/test_regress.py::test_with_no_error_every_kind_of_linear_term_is_that_of_statsmodels \
	tests/api/test_cohorts.py::test_a_random_intercept_agrees_with_statsmodels \
	tests/api/test_estimators.py::test_errors_follow_their_rows_as_metadata_and_as_a_column \
	tests/api/test_estimators.py::test_the_regressor_is_me_fit_with_the_exact_columns_as_z \
	tests/api/test_fitting.py::test_the_seed_decides_the_fit \
	tests/api/test_measurement.py::test_an_internal_validation_study_gives_the_maximum_likelihood_fit \
	tests/api/test_measurement.py::test_few_replicates_give_the_exact_posteriors_long_tail \
	tests/api/test_measurement.py::test_readings_missing_given_y_give_the_maximum_likelihood_fit \
	tests/api/test_parametric.py::test_with_a_large_error_it_is_unbiased_where_orthogonal_regression_is_not \
	tests/api/test_published_lines.py::test_a_precise_isochron_has_the_interval_of_weighted_least_squares \
	tests/api/test_published_lines.py::test_eight_rows_give_the_t_interval \
	tests/api/test_survival.py::test_weibull_agrees_with_lifelines \
	tests/api/test_training.py::test_a_linear_model_with_priors_agrees_with_quadrature \
	tests/checks/test_fits.py::test_three_outliers_in_twenty_are_named_but_not_in_a_file_without_the_rows \
	tests/checks/test_numerics.py \
	tests/checks/test_reliability.py \
	tests/core \
	tests/data \
	tests/datasets/test_loaders.py \
	tests/errors \
	tests/guides/test_proposal.py \
	tests/infer/test_bound.py \
	tests/infer/test_gradient.py \
	tests/likelihoods \
	tests/marginal \
	tests/model \
	tests/networks \
	tests/priors/test_adaptive.py \
	tests/regression/test_validation.py \
	tests/report/test_converter.py::test_any_row_index_survives_netcdf \
	tests/report/test_export.py::test_a_trained_result_keeps_the_row_index \
	tests/report/test_plots.py::test_every_kind_renders_with_a_name_that_is_no_formula \
	tests/report/test_regression_export.py::test_the_groups_carry_the_users_names_and_one_chain \
	tests/storage/test_fits.py::test_every_kind_of_fit_comes_back_whole_from_a_file_a_pickle_and_a_copy \
	tests/storage/test_fits.py::test_labels_categories_and_restarts_come_back \
	tests/storage/test_labels.py \
	tests/test_dask.py::test_the_bootstrap_is_the_same_on_dask \
	tests/test_demo.py \
	tests/test_formats.py \
	tests/test_layout.py \
	tests/training/test_loop.py \
	tests/training/test_schedule.py

.PHONY: oldest
oldest: $(OLDEST)/.ready
	$(OLDEST)/bin/python -m pytest $(QUICK_TESTS)

# The tools have no lower bounds, so they are added once the lowest versions are settled.
$(OLDEST)/.ready: setup.cfg tests/oldest.mk
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/pip install --quiet uv
	$(OLDEST_PIP) compile --python $(OLDEST) --resolution lowest-direct \
		--extra dask --extra datasets setup.cfg > $(OLDEST)/lowest.txt
	$(OLDEST_PIP) install --python $(OLDEST) -r $(OLDEST)/lowest.txt $(OLDEST_TOOLS)
	touch $@
