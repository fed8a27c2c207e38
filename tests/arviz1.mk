# A second environment, without torch, in which the converter is tested on ArviZ 1.x.
# That needs Python 3.12 or later. Each candidate is run, since pyenv's shims exist and then fail.
ARVIZ1 := .venv-arviz1
ARVIZ1_PINS := arviz==1.3.0 arviz-base==1.3.1 arviz-plots==1.3.2 arviz-stats==1.3.3 \
	h5netcdf==1.9.0 h5py==3.16.0 matplotlib==3.11.2 numpy==2.5.5 pandas==3.1.2 scipy==1.18.1 \
	xarray==2026.12.0 xarray-einstats==0.11.0

.PHONY: arviz1
arviz1: $(ARVIZ1)/.ready

$(ARVIZ1)/.ready: tests/arviz1.mk
	@for python in python3.12 python3.13 python3.14 python3 \
		"$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.*/bin/python; do \
		if "$$python" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then \
			echo "Making $(ARVIZ1) with $$python"; \
			"$$python" -m venv --clear $(ARVIZ1) \
				&& $(ARVIZ1)/bin/pip install --quiet --no-compile $(ARVIZ1_PINS) && touch $@; \
			exit; \
		fi; \
	done; \
	echo "No Python 3.12 or later was found, so the test on ArviZ 1.x will be skipped."
