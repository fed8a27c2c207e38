# `make oldest` runs a few quick tests on the lowest versions that setup.cfg admits. It is not part
# of `make test`, as that torch is a download of some gigabytes. Run it, with PYTHON the oldest
# Python admitted, after changing a bound or calling something new in a dependency.
OLDEST := .venv-oldest
OLDEST_PIP := $(OLDEST)/bin/uv pip --quiet
# The newest pyarrow refuses NumPy 1 on import, without declaring so, and the oldest scikit-learn
# does not see the column names of a polars 2 frame.
OLDEST_TOOLS := hypothesis "polars<2" "pyarrow<21" pytest

# Between them, these use every requirement, and those of the extras `dask` and `datasets`.
# The extra `benchmarks` needs NumPy 2, so its bound is the version in constraints.txt.
OLDEST_TESTS := \
	pyro_me/baselines/kriging.py \
	pyro_me/baselines/splines.py \
	tests/api/test_estimators.py::test_the_regressor_is_me_fit_with_the_exact_columns_as_z \
	tests/api/test_estimators.py::test_errors_follow_their_rows_as_metadata_and_as_a_column \
	tests/data/test_table.py::test_every_container_gives_the_same_table \
	tests/datasets/test_loaders.py \
	tests/report/test_converter.py::test_any_row_index_survives_netcdf \
	tests/report/test_export.py::test_a_trained_result_keeps_the_row_index \
	tests/report/test_plots.py::test_every_kind_renders_with_a_name_that_is_no_formula \
	tests/report/test_regression_export.py::test_the_groups_carry_the_users_names_and_one_chain \
	tests/storage/test_fits.py::test_every_kind_of_fit_comes_back_whole_from_a_file_a_pickle_and_a_copy \
	tests/storage/test_fits.py::test_labels_categories_and_restarts_come_back \
	tests/storage/test_labels.py \
	tests/test_dask.py::test_the_bootstrap_is_the_same_on_dask

.PHONY: oldest
oldest: $(OLDEST)/.ready
	$(OLDEST)/bin/python -m pytest $(OLDEST_TESTS)

# The tools have no lower bounds, so they are added once the lowest versions are settled.
$(OLDEST)/.ready: setup.cfg tests/oldest.mk
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/pip install --quiet uv
	$(OLDEST_PIP) compile --python $(OLDEST) --resolution lowest-direct \
		--extra dask --extra datasets setup.cfg > $(OLDEST)/lowest.txt
	$(OLDEST_PIP) install --python $(OLDEST) -r $(OLDEST)/lowest.txt $(OLDEST_TOOLS)
	touch $@
