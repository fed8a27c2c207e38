"""`me.fit` as scikit-learn estimators."""

import warnings
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, _safe_indexing, check_array, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from pyro_me import likelihoods
from pyro_me.api import fitting
from pyro_me.core.results import FitWarning
from pyro_me.data import MIN_ROWS, listed, quantities, read_cells
from pyro_me.data.binary import by_meaning
from pyro_me.regression.settings import parameter_count


def _has_mask_or_unit(value: Any) -> bool:
    """Whether scikit-learn's checks would strip it of something that `me.fit` reads."""
    return np.ma.isMaskedArray(value) or quantities.is_array(value) or quantities.is_table(value)


# A dataclass writes the constructor that scikit-learn wants: one that only stores its arguments.
@dataclass(repr=False, eq=False)
class _Estimator(BaseEstimator):
    """Splits X into w, z and errors, and hands them to `me.fit` and `Fit.predict`."""

    # Errors that are passed are always meant to be used, so nobody need ask for their routing.
    __metadata_request__fit: ClassVar[dict] = {"error": True}
    __metadata_request__predict: ClassVar[dict] = {"error": True}
    __metadata_request__score: ClassVar[dict] = {"error": True}

    error: Any = None
    _: KW_ONLY
    exact: Any = None
    prior: Any = None
    function: Any = "auto"
    z_inside: bool = False
    by: Any = None
    penalty: float | None = None
    steps: int | None = None
    particles: int | None = None
    batch_size: int | None = None
    restarts: int = 1
    random_state: Any = 0
    dtype: Any = "float64"
    device: Any = "cpu"

    def _positions(self, argument: str, columns: Any) -> list[int]:
        """Where the columns are in X, given their names, their positions or a mask."""
        names, width = list(getattr(self, "feature_names_in_", [])), self.n_features_in_
        keys = [] if columns is None else np.atleast_1d(np.asarray(columns, dtype=object)).tolist()
        if len(keys) == width and all(isinstance(key, bool | np.bool_) for key in keys):
            return np.flatnonzero(keys).tolist()
        positions = []
        for key in keys:
            if isinstance(key, str) and key in names:
                positions.append(names.index(key))
            elif (
                isinstance(key, Integral)
                and not isinstance(key, bool)
                and -width <= int(key) < width
            ):
                positions.append(int(key) % width)
            else:
                named = f", or names among {listed(names, 10)}" if names else ""
                raise ValueError(
                    f"{argument} has {key!r}, which is not a column of X. Give positions from 0 "
                    f"to {width - 1}{named}."
                )
        return positions

    def _split(self, X: Any, error: Any, training: bool) -> tuple[Any, Any, Any]:
        """w, its error and z. A frame stays one, so that its names and categories are kept."""
        cells = read_cells(X, "X") if _has_mask_or_unit(X) else None
        if cells is not None and len(cells.shape) == 2:
            X = pd.DataFrame(np.zeros(cells.shape), columns=cells.names)  # for its names and width
        if not hasattr(X, "columns"):
            dtype = "numeric" if self.exact is None else None
            fewest = (2 if parameter_count(self.function) else MIN_ROWS) if training else 1
            X = check_array(X, dtype=dtype, ensure_min_samples=fewest, estimator=self)
        validate_data(self, X, skip_check_array=True, reset=training)
        if training:
            given = self.error if isinstance(self.error, list | tuple) else [self.error]
            named = all(isinstance(each, str) for each in given)
            sds = self._positions("error", given) if named else []
            exact = self._positions("exact", self.exact)
            noisy = [j for j in range(self.n_features_in_) if j not in exact + sds]
            if not noisy:
                raise ValueError(
                    "exact and error name every column of X: leave the noisy ones out."
                )
            self._columns = noisy, sds, exact
        if cells is not None:
            w, sd, z = (cells.pick(each) if each else None for each in self._columns)
            if sd is not None and error is None:
                error = replace(sd, names=w.names if w else None)
            return w, error, z
        w, sd, z = (_safe_indexing(X, each, axis=1) if each else None for each in self._columns)
        if error is None and sd is not None:
            # As an array, or its columns would be matched with w's by name.
            error = np.asarray(sd)
        return w, error, z

    def _fit(self, X: Any, y: Any, error: Any, **more: Any) -> Self:
        w, error, z = self._split(X, error, training=True)
        options = self.get_params(deep=False) | more
        del options["exact"]
        by, exact = self._positions("by", self.by), self._columns[2]
        if not set(by) <= set(exact):
            raise ValueError(f"by={self.by!r} must be among the exact columns: add it to exact.")
        options["by"] = [exact.index(position) for position in by]
        if error is not None:
            options["error"] = error
        if options["error"] is None:
            raise ValueError(
                f"error is needed: make {type(self).__name__}(error=...) with the sd of the error "
                "in X, or pass one for each row as fit(X, y, error=...)."
            )
        seed = options.pop("random_state")
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        self.fit_ = fitting.fit(w, y, z=z, seed=seed, progress=False, **options)
        return self

    def _mean(self, X: Any, error: Any) -> np.ndarray:
        check_is_fitted(self, "fit_")
        w, error, z = self._split(X, error, training=False)
        law = self.fit_._state.error
        if error is None and (law is None or law.shared() is None):
            raise ValueError(
                "error is needed: each training row had an error of its own, so pass that of these "
                "rows as error=. GridSearchCV and cross_val_score do so only under sklearn."
                "set_config(enable_metadata_routing=True), and with no scoring=. Otherwise keep "
                "the sds in X, and give the names of their columns as the estimator's error."
            )
        return self.fit_.predict(w, error, z)

    def _target(self, y: Any) -> np.ndarray:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        if _has_mask_or_unit(y):
            read_cells(y, "y").require_complete("Leave those rows out.")
        y = column_or_1d(y, warn=True)
        return check_array(y, ensure_2d=False, dtype=None, input_name="y", estimator=self)


@dataclass(repr=False, eq=False, kw_only=True)
class MeasurementErrorRegressor(RegressorMixin, _Estimator):
    """`me.fit` as a scikit-learn regressor, which predicts E[y | noisy X].

    Args:
        error: The error of the noisy columns, as for `me.fit`; or the names of the columns of X
            that hold their sds, in the same order. An `error` given to a method overrides it.
        exact: The columns of X that are measured exactly and become `z`: names, positions or a
            mask. They may hold categories.
        by: Those of the exact columns with which the noisy columns' effect differs.
        likelihood: As for `me.fit`, as are `sigma`, `device` and the others from `prior` to
            `restarts`.
        random_state: The seed, a `RandomState`, or None.
        dtype: The precision of training. Unlike `me.fit`'s, it defaults to float64, as is usual
            in scikit-learn.

    Attributes:
        fit_: The `me.Fit`, with its `curve`, `band`, `coefficients` and the rest.

    Example:
        >>> MeasurementErrorRegressor(error=0.2, exact=["age"])
        MeasurementErrorRegressor(error=0.2, exact=['age'])
    """

    __metadata_request__fit: ClassVar[dict] = {"error": True, "y_sd": True, "censored": True}

    likelihood: Any = "normal"
    sigma: float | None = None

    def fit(
        self, X: Any, y: Any, error: Any = None, y_sd: Any = None, censored: Any = None
    ) -> Self:
        """Train on X `(n, columns)` and y `(n,)`. The other arguments are as for `me.fit`."""
        for name in {"trials", "event"}.intersection(likelihoods.resolve(self.likelihood).requires):
            raise ValueError(f"This likelihood needs {name}, which only me.fit takes: use me.fit.")
        target = self._target(y)
        return self._fit(
            X, y if quantities.is_array(y) else target, error, y_sd=y_sd, censored=censored
        )

    def predict(self, X: Any, error: Any = None) -> np.ndarray:
        """E[y | X], `(m,)`, where `error` is that of these rows."""
        return self._mean(X, error)

    def score(self, X: Any, y: Any, sample_weight: Any = None, error: Any = None) -> float:
        """The R² of `predict(X, error)`."""
        check_is_fitted(self, "fit_")
        if _has_mask_or_unit(y):
            y = (
                read_cells(y, "y")
                .in_units([self.fit_._state.schema.y_unit], "the fit's y")
                .numbers()
            )
        return float(r2_score(y, self.predict(X, error), sample_weight=sample_weight))


class MeasurementErrorClassifier(ClassifierMixin, _Estimator):
    """`me.fit` with a Bernoulli likelihood, as a scikit-learn classifier of two classes.

    The arguments are those of `MeasurementErrorRegressor`, without `likelihood` and `sigma`.

    Attributes:
        classes_: The two labels, sorted.
        fit_: The `me.Fit`, whose `curve` is the probability of `classes_[1]`.

    Example:
        >>> MeasurementErrorClassifier(error=0.2).set_params(function="linear")
        MeasurementErrorClassifier(error=0.2, function='linear')
    """

    __metadata_request__predict_proba: ClassVar[dict] = {"error": True}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, error: Any = None) -> Self:
        """Train on X `(n, columns)` and labels y `(n,)`. `error` is as for `me.fit`."""
        y = self._target(y)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if type_of_target(y) != "binary":
            raise ValueError(
                f"Only binary classification is supported. y has the classes {listed(classes)}: "
                "wrap this in sklearn.multiclass.OneVsRestClassifier."
            )
        self._fit(X, codes, error, likelihood="bernoulli")
        self.classes_ = classes
        if by_meaning(labels := classes.tolist()) == labels[::-1]:
            warnings.warn(
                f"scikit-learn sorts its classes, so the curve and the effects in fit_ are those "
                f"of {labels[1]!r}, and not of {labels[0]!r}. The predictions are right either "
                f"way. To turn the effects round, pass y == {labels[0]!r}.",
                FitWarning,
                stacklevel=2,
            )
        return self

    def predict_proba(self, X: Any, error: Any = None) -> np.ndarray:
        """The probability of each class given the noisy X, `(m, 2)`."""
        second = self._mean(X, error).clip(0, 1)
        return np.stack([1 - second, second], 1)

    def predict(self, X: Any, error: Any = None) -> np.ndarray:
        """The more probable class, `(m,)`."""
        chosen = self.predict_proba(X, error).argmax(1)
        return self.classes_[chosen]

    def score(self, X: Any, y: Any, sample_weight: Any = None, error: Any = None) -> float:
        """The accuracy of `predict(X, error)`."""
        return float(accuracy_score(y, self.predict(X, error), sample_weight=sample_weight))
