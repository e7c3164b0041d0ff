"""A table of covariates, checked and coded as columns of numbers.

A numerical covariate is one column. A categorical one has treatment coding: an indicator
for each category but the first. Each column is centred at its mean over subjects, and
divided by its range.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import orth

from geomstats_splines._base.checks import ObservationError, warn
from geomstats_splines._base.messages import named, observation
from geomstats_splines._base.typing import Array

MAX_COLUMNS = 100
"""Of all covariates together. The cost of a large fit grows as the cube of their number."""

_MISSING_WORDS = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null"}
"""What R, Stata, SAS and spreadsheets write for a missing value, in lower case."""

_RANK_TOLERANCE = 1e-10
"""A singular value of the splines, or an eigenvalue of unit columns, that counts as 0."""

_COLLINEAR = 1e-6
"""A column is collinear with others if its residual on them is this share of its length."""

_MAX_VARIANCE_INFLATION = 1e4
"""The variance inflation factor from which a covariate counts as redundant. It is far above
the usual 10, since it is meant to catch only products that are all but exact."""


def covariate_table(covariates: Any, n_visits: int) -> pd.DataFrame:
    """Return the user's covariates with a row for each visit. One row serves for all."""
    is_dict = isinstance(covariates, dict)
    is_single_row = is_dict and not any(map(np.ndim, covariates.values()))
    try:
        table = pd.DataFrame([covariates] if is_single_row else covariates).infer_objects()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"covariates must be a DataFrame or a dict of columns. {error}"
        ) from None
    repeated = table.columns[table.columns.duplicated()].tolist()
    if repeated:
        raise ValueError(f"The covariate {repeated[0]!r} is given twice. Leave one out.")
    if not len(table.columns):
        return pd.DataFrame(index=range(n_visits))
    if len(table) not in (1, n_visits):
        remedy = "Repeat a subject's values at each of its visits."
        if is_dict and len(table) > n_visits:
            remedy = (
                "Cross-validation splits a DataFrame, but not a dict: pass a DataFrame."
            )
        raise ValueError(
            f"covariates must have a row for each of the {n_visits} visits; got "
            f"{len(table)}. {remedy}"
        )
    return table.iloc[np.arange(n_visits) % len(table)].reset_index(drop=True)


def normalise_label(label: Any) -> str:
    """Return a label without its case, its spaces and any final stop."""
    return "".join(str(label).casefold().split()).removesuffix(".")


@dataclass(frozen=True)
class Coding:
    """The map from a table of covariates to columns of numbers. Pickles hold its fields."""

    categories: dict[Any, list[Any] | None]
    """For each covariate, by name, its categories; None if it is numerical."""
    centre: Any = 0.0
    scale: Any = 1.0

    @classmethod
    def from_table(
        cls, table: pd.DataFrame, subjects: Array, labels: Array | None
    ) -> "Coding":
        """Check a study's table, and return its coding.

        ``subjects`` numbers each row's subject. ``labels`` are the user's names for those
        numbers, or None if each row is a specimen of its own.
        """
        masked = {name: _mask_missing_words(column) for name, column in table.items()}
        table = pd.DataFrame(masked, table.index)
        categories = {name: _categories(name, column) for name, column in table.items()}
        _check_number_of_columns(categories)
        row_labels = None if labels is None else labels[subjects]
        columns = cls(categories).encode(table, row_labels)
        for name, column in table.items():
            is_categorical = categories[name] is not None
            _check_informative(name, column, is_categorical, subjects, row_labels)
        # Each subject counts the same in the centre, however many visits it has.
        centre = np.average(columns, axis=0, weights=1 / np.bincount(subjects)[subjects])
        return cls(categories, centre, np.ptp(columns, axis=0))

    def encode(self, table: pd.DataFrame, row_labels: Array | None = None) -> Array:
        """Return the columns, shape=[n, n_columns]. Messages name the rows' subjects."""
        columns = [np.empty((len(table), 0))]
        for name, categories in self.categories.items():
            if name not in table:
                raise ValueError(
                    f"The covariate {name!r} is not given. The model needs a value for "
                    f"each of {list(self.categories)}."
                )
            column = table[name]
            if categories is None:
                numbers = pd.to_numeric(column, errors="coerce")
                values = numbers.to_numpy(float, na_value=np.nan)
                is_bad = ~np.isfinite(values)
                expected = "a finite number"
                columns.append(values[:, None])
            else:
                known = pd.Index(categories, dtype=object)
                codes = known.get_indexer(column.astype(object))
                is_bad = codes < 0
                expected = f"one of the categories seen in fit, {categories}"
                columns.append(codes[:, None] == np.arange(1, len(categories)))
            if is_bad.any():
                raise _bad_value(name, column, int(is_bad.argmax()), expected, row_labels)
        return (np.hstack(columns) - self.centre) / self.scale

    def columns_of(self, name: Any) -> Array:
        """Return the mask of the columns that belong to a covariate."""
        if name not in self.categories:
            raise ValueError(
                f"There is no covariate {name!r}; fit was given {list(self.categories)}."
            )
        is_named = [each == name for each in self.categories]
        return np.repeat(is_named, _column_counts(self.categories))

    def category_numbers(self, name: Any, columns: Array) -> Array:
        """Undo `encode` for a categorical covariate: return each row's category number."""
        indicators = columns[:, self.columns_of(name)] > 0
        return indicators @ np.arange(1, indicators.shape[1] + 1)

    def check_not_collinear(self, columns: Array, splines: Array) -> None:
        """Refuse a covariate that is collinear with time and the covariates before it.

        ``splines`` holds the basis at the visits. Enough splines fit any column, so they
        are limited to half the number of visits.
        """
        spanned = orth(splines[:, : len(splines) // 2], _RANK_TOLERANCE)
        for name in self.categories:
            for column in columns.T[self.columns_of(name)]:
                residual = column - spanned @ (spanned.T @ column)
                if np.linalg.norm(residual) < _COLLINEAR * np.linalg.norm(column):
                    raise ValueError(
                        f"The covariate {name!r} follows from the time and the covariates "
                        "before it, so its effect cannot be told from theirs. Leave it out."
                    )
                spanned = np.c_[spanned, residual / np.linalg.norm(residual)]

    def warn_of_interactions_with_time(self, columns: Array, splines: Array) -> None:
        """Warn of a numerical covariate that is another one times these splines of time."""
        with_intercept = np.c_[np.ones(len(columns)), columns]
        design = (with_intercept[:, :, None] * splines[:, None]).reshape(len(columns), -1)
        n_rows, n_terms = design.shape
        if n_terms >= n_rows:
            return
        design /= np.linalg.norm(design, axis=0).clip(np.finfo(float).tiny)
        gram = design.T @ design + _RANK_TOLERANCE * np.eye(n_terms)
        inflations = np.diag(np.linalg.inv(gram)).reshape(-1, splines.shape[1])
        # Each column's main effect is its product with the first, constant spline.
        main_inflations = inflations[1:, 0]
        for name, categories in self.categories.items():
            mask = self.columns_of(name)
            is_continuous = categories is None and len(np.unique(columns[:, mask])) > 2
            if is_continuous and main_inflations[mask].max() > _MAX_VARIANCE_INFLATION:
                warn(
                    f"The covariate {name!r} is about another covariate times a function "
                    "of time. Each effect is a curve over time already, so the tests of "
                    "both will find nothing. Leave the product out: p_change in anova_ "
                    "tests whether an effect changes with time."
                )
                return


def _mask_missing_words(column: pd.Series) -> pd.Series:
    """Return text with "NA" and the like as missing. Declared categories are kept."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    is_missing = [
        isinstance(value, str) and value.strip().casefold() in _MISSING_WORDS
        for value in column
    ]
    return column.mask(is_missing)


def _categories(name: Any, column: pd.Series) -> list[Any] | None:
    """Return a column's sorted categories, or None if it is numerical.

    Labels that differ only in their spelling are refused, unless they were declared.
    """
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"The covariate {name!r} holds {column.dtype}. Convert it to real numbers or "
            "to categories."
        )
    if column.dtype.kind in "iuf":
        return None
    categories = pd.factorize(column, sort=True)[1].tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return categories
    spellings: dict[str, Any] = {}
    for label in categories:
        other = spellings.setdefault(normalise_label(label), label)
        if other is not label:
            raise ValueError(
                f"The covariate {name!r} has the labels {other!r} and {label!r}, which "
                "differ only in case, spaces or a final stop. Spell them alike. If they do "
                "differ, rename one, or make the column a pandas Categorical."
            )
    return categories


def _column_counts(categories: dict[Any, list[Any] | None]) -> list[int]:
    """Return how many columns each covariate has."""
    return [len(each) - 1 if each else 1 for each in categories.values()]


def _check_number_of_columns(categories: dict[Any, list[Any] | None]) -> None:
    counts = _column_counts(categories)
    if sum(counts) > MAX_COLUMNS:
        widest = list(categories)[np.argmax(counts)]
        raise ValueError(
            f"The covariates have {sum(counts):,} effects, above the limit of "
            f"{MAX_COLUMNS}: one for each number and each further category, and {widest!r} "
            f"has {max(counts):,}. Merge categories, or leave covariates out."
        )


def _check_informative(
    name: Any,
    column: pd.Series,
    is_categorical: bool,
    subjects: Array,
    row_labels: Array | None,
) -> None:
    """Refuse a covariate that is constant, or that only identifies the subject."""
    if column.nunique() < 2:
        raise ValueError(
            f"The covariate {name!r} is constant, so it has no effect to find. "
            "Leave it out."
        )
    subjects_per_value = pd.Series(subjects).groupby(pd.factorize(column)[0]).nunique()
    is_identifier = is_categorical and subjects_per_value.max() == 1
    is_label = row_labels is not None and column.tolist() == row_labels.tolist()
    if is_identifier or is_label:
        raise ValueError(
            f"The covariate {name!r} is the same as the subject: no two subjects share a "
            "value. Leave it out; to name subjects, use " + named("groups") + "."
        )


def _bad_value(
    name: Any, column: pd.Series, row: int, expected: str, row_labels: Array | None
) -> ObservationError:
    """Return the error for a value that is missing, infinite or of an unknown category."""
    value = column.tolist()[row]
    shown = "missing" if pd.isna(value) else repr(value)
    whose = "" if row_labels is None else f" of subject {row_labels.tolist()[row]!r}"
    return ObservationError(
        f"The covariate {name!r} is {shown} in "
        + observation(column.index[row])
        + f"{whose}. Give {expected}, or leave that row out.",
        [column.index[row]],
    )
