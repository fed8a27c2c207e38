# `make newest` runs the tests of `make quick`, those of the ArviZ export and the notebooks at reduced
# size on what a plain install gets today. It is not part of `make test`, as that torch is a download
# of some gigabytes. The newest releases need a newer Python than we do: name one in PYTHON.
NEWEST := .venv-newest
NEWEST_TESTS := \
	tests/report/test_converter.py \
	tests/report/test_export.py \
	tests/report/test_regression_export.py \
	tests/test_tutorials.py

# There is no stamp, since what is newest changes with no change here.
.PHONY: newest
newest:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 12))' || \
		{ echo "This needs Python 3.12 or later: make newest PYTHON=python3.13"; exit 1; }
	$(PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/pip install --quiet uv
	$(NEWEST)/bin/uv pip install --python $(NEWEST) --upgrade -e ".[dev]"
	OMP_NUM_THREADS=1 $(NEWEST)/bin/python -m pytest $(QUICK_TESTS) $(NEWEST_TESTS)
