"""The user's visits, subjects and covariates, checked and coded.

A table of covariates, as centred columns of numbers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import orth
from scipy.special import chdtr

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import ObservationError, warn
from geomstats_splines._base.messages import named, observation
from geomstats_splines._base.times import time_array
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.inputs import Record, group_codes, point_array
from geomstats_splines._studies.mixed.flat import Deviations
from geomstats_splines._studies.mixed.missing import from_neighbours, missing_entries

MOST_COLUMNS = 100
"""Numbers and categories in all. The cost of a fit ends up growing as their cube."""
_MISSING = {"", ".", "na", "n/a", "#n/a", "<na>", "nan", "null"}
"""What R, Stata, SAS and spreadsheets write for a missing value, in lower case."""
_MOST_INFLATION = 1e4
"""A variance inflation factor at which a covariate counts as redundant."""


def plain_text(label: Any) -> str:
    """Return a label without its case, its spaces and any final stop."""
    return "".join(str(label).casefold().split()).removesuffix(".")


def _without_missing_words(column: pd.Series) -> pd.Series:
    """Return text with None for "NA" and the like. Declared categories stay as they are."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    is_missing = [isinstance(v, str) and v.strip().casefold() in _MISSING for v in column]
    return column.mask(is_missing)


def _categories_of(name: Any, column: pd.Series) -> list[Any]:
    """Return a column's categories, and refuse those that differ only in their spelling."""
    categories = pd.factorize(column, sort=True)[1].tolist()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return categories
    spellings: dict[str, Any] = {}
    for label in categories:
        other = spellings.setdefault(plain_text(label), label)
        if other is not label:
            raise ValueError(
                f"The covariate {name!r} has the labels {other!r} and {label!r}, which "
                "differ only in case, spaces or a final stop. Spell them alike. If they do "
                "differ, rename one, or make the column a pandas Categorical."
            )
    return categories


def table_of(covariates: Any, count: int) -> pd.DataFrame:
    """Return a row for each of ``count`` visits; a single row serves for all."""
    if isinstance(covariates, dict) and not any(map(np.ndim, covariates.values())):
        covariates = [covariates]
    try:
        table = pd.DataFrame(covariates).infer_objects()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"covariates must be a DataFrame or a dict of columns. {error}"
        ) from None
    for name in table.columns[table.columns.duplicated()]:
        raise ValueError(f"The covariate {name!r} is given twice. Leave one out.")
    if not len(table.columns):
        return pd.DataFrame(index=range(count))
    if len(table) not in (1, count):
        remedy = "Repeat a subject's values at each of its visits."
        if isinstance(covariates, dict) and len(table) > count:
            remedy = (
                "Cross-validation splits a DataFrame, but not a dict: pass a DataFrame."
            )
        raise ValueError(
            f"covariates must have a row for each of the {count} visits; got {len(table)}. "
            + remedy
        )
    return table.iloc[np.arange(count) % len(table)].reset_index(drop=True)


@dataclass(frozen=True)
class Coding:
    """A column for each number, and for each category but a covariate's first."""

    categories: dict[Any, list[Any] | None]
    """For each covariate, by name; None for a number."""
    centre: Any = 0.0
    scale: Any = 1.0

    @classmethod
    def of(cls, table: pd.DataFrame, subjects: Array, labels: Array | None) -> "Coding":
        """Return the coding of a study's table, whose rows belong to these subjects."""
        categories: dict[Any, list[Any] | None] = {}
        table = pd.DataFrame(
            {k: _without_missing_words(v) for k, v in table.items()}, table.index
        )
        for name, column in table.items():
            if column.dtype.kind in "mMc":
                raise ValueError(
                    f"The covariate {name!r} holds {column.dtype}. Convert it to real "
                    "numbers or to categories."
                )
            is_number = column.dtype.kind in "iuf"
            categories[name] = None if is_number else _categories_of(name, column)
        if (count := sum(_widths(categories))) > MOST_COLUMNS:
            widest = list(categories)[np.argmax(_widths(categories))]
            raise ValueError(
                f"The covariates have {count:,} effects, above the limit of {MOST_COLUMNS}:"
                f" one for each number and each further category, and {widest!r} has "
                f"{max(_widths(categories)):,}. Merge categories, or leave covariates out."
            )
        owners = None if labels is None else labels[subjects]
        columns = cls(categories).columns(table, owners)
        for name, column in table.items():
            if column.nunique() < 2:
                raise ValueError(
                    f"The covariate {name!r} is constant, so it has no effect to find. "
                    "Leave it out."
                )
            shared = (
                pd.Series(subjects).groupby(pd.factorize(column)[0]).nunique().max() > 1
            )
            is_label = owners is not None and column.tolist() == owners.tolist()
            if is_label or (categories[name] and not shared):
                raise ValueError(
                    f"The covariate {name!r} is the same as the subject: no two subjects "
                    "share a value. Leave it out; to name subjects, use "
                    + named("groups")
                    + "."
                )
        centre = np.average(columns, axis=0, weights=1 / np.bincount(subjects)[subjects])
        return cls(categories, centre, np.ptp(columns, axis=0))

    def owned_by(self, name: Any) -> Array:
        """Return the mask of a covariate's columns."""
        if name not in self.categories:
            raise ValueError(
                f"There is no covariate {name!r}; fit was given {list(self.categories)}."
            )
        return np.repeat(
            [each == name for each in self.categories], _widths(self.categories)
        )

    def category_numbers(self, name: Any, columns: Array) -> Array:
        """Undo `columns` for a categorical covariate: return each row's category."""
        is_in = columns[:, self.owned_by(name)] > 0
        return is_in @ np.arange(1, is_in.shape[1] + 1)

    def columns(self, table: pd.DataFrame, labels: Any = None) -> Array:
        """Return the numbers, shape=[n, n_columns]. ``labels`` names each row's subject."""
        columns = [np.empty((len(table), 0))]
        for name, categories in self.categories.items():
            if name not in table:
                raise ValueError(
                    f"The covariate {name!r} is not in the table. Add its column."
                )
            column = table[name]
            if categories is None:
                values = pd.to_numeric(column, errors="coerce").to_numpy(
                    float, na_value=np.nan
                )
                bad, expected = ~np.isfinite(values), "a finite number"
                columns.append(values[:, None])
            else:
                codes = pd.Index(categories, dtype=object).get_indexer(
                    column.astype(object)
                )
                bad, expected = (
                    codes < 0,
                    f"one of the categories seen in fit, {categories}",
                )
                columns.append(codes[:, None] == np.arange(1, len(categories)))
            for row in np.flatnonzero(bad)[:1]:
                value = column.tolist()[row]
                whose = "" if labels is None else f" of subject {labels.tolist()[row]!r}"
                value = "missing" if pd.isna(value) else repr(value)
                raise ObservationError(
                    f"The covariate {name!r} is {value} in "
                    + observation(table.index[row])
                    + f"{whose}. Give {expected}, or leave that row out.",
                    [table.index[row]],
                )
        return (np.hstack(columns) - self.centre) / self.scale

    def check_distinct(self, columns: Array, functions: Array) -> None:
        """Refuse a covariate that those before it and these functions of time determine."""
        known = orth(functions[:, : len(functions) // 2], 1e-10)
        for name in self.categories:
            for column in columns.T[self.owned_by(name)]:
                left = column - known @ (known.T @ column)
                if np.linalg.norm(left) < 1e-6 * np.linalg.norm(column):
                    raise ValueError(
                        f"The covariate {name!r} follows from the time and the covariates "
                        "before it, so its effect cannot be told from theirs. Leave it out."
                    )
                known = np.c_[known, left / np.linalg.norm(left)]

    def warn_of_products(self, columns: Array, functions: Array) -> None:
        """Warn of a number that is another covariate times these functions of time."""
        factors = np.c_[np.ones(len(columns)), columns]
        design = (factors[:, :, None] * functions[:, None]).reshape(len(columns), -1)
        if design.shape[1] >= len(design):
            return
        design /= np.linalg.norm(design, axis=0).clip(1e-300)
        normal = design.T @ design + 1e-10 * np.eye(design.shape[1])
        inflation = np.diag(np.linalg.inv(normal))[:: functions.shape[1]][1:]
        for name, categories in self.categories.items():
            own = self.owned_by(name)
            is_number = categories is None and len(np.unique(columns[:, own])) > 2
            if is_number and inflation[own].max() > _MOST_INFLATION:
                warn(
                    f"The covariate {name!r} is about another covariate times a function "
                    "of time. Each effect is a curve over time already, so the tests of "
                    "both will find nothing. Leave the product out: p_change in anova_ "
                    "tests whether an effect changes with time."
                )
                return


def _widths(categories: dict[Any, list[Any] | None]) -> list[int]:
    """Return how many columns each covariate has."""
    return [len(each) - 1 if each else 1 for each in categories.values()]


FEWEST_REPEATED = 3
"""Subjects with several visits, to tell their deviations from noise."""
_SMALL_P = 0.01
_FEWEST_TO_FLIP = 6
"""Fewer subjects keep or change all of their signs together in over 5% of the flips."""
_ALIKE = 0.25
"""The share of the noise's variance below which tied rows look like replicates."""
_FALSE_ALARMS = 1e-3
"""The chance that distinct specimens pass for replicates."""


@dataclass(frozen=True)
class Study:
    """The user's rows: their times, subjects, coded covariates and robust weights.

    Rows that do not count have the subject -1.
    """

    times: Array
    subjects: Array
    columns: Array
    weights: Array
    missing: Array | None = None
    """In a flat space or a product, the entries of the points that were not seen."""

    def _varies(self, values: Array) -> Array:
        """Tell in which rows a subject's values differ from those of its first row."""
        rows = np.flatnonzero(self.subjects >= 0)
        firsts = rows[np.unique(self.subjects[rows], return_index=True)[1]]
        differs = values != values[firsts[self.subjects]]
        differs[self.subjects < 0] = False
        return differs

    @property
    def n_repeated(self) -> int:
        """How many subjects have several rows."""
        return int(np.sum(np.bincount(self.subjects[self.subjects >= 0]) > 1))

    @property
    def is_longitudinal(self) -> bool:
        """Whether enough subjects are seen at several times to learn how they deviate."""
        return len(np.unique(self.subjects[self._varies(self.times)])) >= FEWEST_REPEATED

    @cached_property
    def typical(self) -> Array:
        """Each subject's mean covariates."""
        counted = self.subjects >= 0
        by_subject = pd.DataFrame(self.columns[counted]).groupby(self.subjects[counted])
        return by_subject.mean().to_numpy()

    @property
    def between(self) -> Array:
        """For each subject a 1, and the covariates that vary within no subject."""
        is_constant = ~self._varies(self.columns).any(axis=0)
        return np.c_[np.ones(len(self.typical)), self.typical[:, is_constant]]

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the variance between subjects."""
        subjects, columns = self.between.shape
        return subjects - columns


def checked_record(
    model: Any, X: Any, y: Any, weights: Any, pilot: Any = None
) -> tuple[Record, Array | None]:
    """Return visits with guesses for the coordinates that they lack, and the mask of those.

    The guesses come from a fitted ``pilot``, or else from the other visits.
    """
    times, missing = time_array(X), None
    points = point_array(model.space, y, len(times))
    mask = missing_entries(model.space, points) if model.missing == "omit" else None
    if mask is not None:
        points[mask] = np.nan
        mask[mask.reshape(len(mask), -1).all(axis=1)] = False
    if mask is not None and mask.any():
        guesses = from_neighbours(times, points) if pilot is None else pilot.predict(times)
        points, missing = np.where(mask, to_numpy(guesses), points), mask
    return Record.checked(model.space, times, points, weights, model.missing), missing


def checked_study(
    record: Record, missing: Array | None, groups: Any, covariates: Any
) -> tuple[Study, Array, Coding]:
    """Return the study, its subjects' labels, and the coding of its covariates."""
    counted, count = record.weights > 0, len(record.times)
    table = table_of(covariates, count)[counted]
    if groups is None and not len(table.columns):
        raise ValueError(
            named("groups")
            + " must be each visit's subject (in cross-validation, "
            + 'params={"groups": ...}), unless there are '
            + named("covariates")
            + "; got neither. For one curve through all rows, fit the plain model."
        )
    subjects, labels = group_codes(np.arange(count) if groups is None else groups, counted)
    coding = Coding.of(table, subjects[counted], None if groups is None else labels)
    columns = np.zeros((count, len(coding.centre)))
    columns[counted] = coding.columns(table)
    study = Study(record.times, subjects, columns, record.weights, missing)
    if study.n_repeated < FEWEST_REPEATED and not len(table.columns):
        raise ValueError(
            f"Only {study.n_repeated} of the {len(labels)} subjects have more than one "
            "visit: too few subjects to tell them from noise, which takes "
            f"{FEWEST_REPEATED}. Check " + named("groups") + ", or fit the plain model."
        )
    # With one visit each, every effect's level and slope come out of the subjects.
    needed = 2 + study.between.shape[1] * (not study.is_longitudinal)
    if study.freedom < needed:
        raise ValueError(
            f"{len(labels)} are too few subjects to tell them from the covariates "
            f"{list(table)}. Leave some out, or merge categories."
        )
    return study, labels, coding


def subject_numbers(groups: Any, fitted: Array, count: int) -> Array:
    """Return the number of each row's subject among the fitted ones, or else -1."""
    if groups is None:
        return np.full(count, -1)
    listed = [groups] * count if np.ndim(groups) == 0 else groups
    codes, labels = group_codes(listed, np.ones(count, dtype=bool))
    numbers = pd.Index(fitted).get_indexer(labels)
    if (numbers < 0).any():
        spellings = {_spelling(label): label for label in fitted.tolist()}
        for label in labels[numbers < 0].tolist():
            if _spelling(label) in spellings:
                warn(
                    f"The subject {label!r} was not fitted, though "
                    f"{spellings[_spelling(label)]!r} was, so it gets the population's "
                    "curve. If they are the same, give its label as it was in fit."
                )
                break
    return numbers[codes]


def _spelling(label: Any) -> str:
    """Return what 7, "7", "007" and "7.0" have in common."""
    return plain_text(label).removesuffix(".0").lstrip("0")


def warn_of_rare_categories(
    coding: Coding, study: Study, p_values: dict[Any, float]
) -> None:
    """Warn of a test that cannot reach a small p-value for one of its categories."""
    counted = study.subjects >= 0
    for name, categories in coding.categories.items():
        if not categories or p_values[name] <= _SMALL_P:
            continue
        codes = coding.category_numbers(name, study.columns[counted])
        counts = pd.Series(study.subjects[counted]).groupby(codes).nunique().to_numpy()
        few, others = int(counts.min()), int(counts.sum() - counts.min())
        # The number of subjects that a difference of two means rests on, in effect.
        effective = (1 / few + 1 / others) ** 2 / (1 / few**3 + 1 / others**3)
        if effective < _FEWEST_TO_FLIP:
            warn(
                f"Only {few} of the subjects have {categories[counts.argmin()]!r} for "
                f"{name!r}: too few for the test to reach a small p-value, however much "
                "they differ. Judge their effect by its band, or merge categories."
            )


def warn_of_replicates(part: Deviations) -> None:
    """Warn if specimens of one time and covariates are far more alike than the others."""
    keys = np.c_[part.visits.times, part.visits.covariates]
    cells = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    residuals = pd.DataFrame(part.residuals)
    within = (residuals - residuals.groupby(cells).transform("mean")).to_numpy()
    tied = len(cells) - cells.max() - 1
    if not tied or not residuals.any(axis=None):
        return
    share = np.sum(within**2) / tied / np.mean(np.sum(part.residuals**2, axis=1))
    freedom = tied * part.model.directions.sizes.sum()
    if share < _ALIKE and chdtr(freedom, share * freedom) < _FALSE_ALARMS:
        warn(
            "Rows with the same time and covariates are far more alike than the others, as "
            "repeated measurements of one specimen are. Counted as specimens of their own, "
            "they make p-values and bands too small. Name each row's specimen in "
            + named("groups")
            + "."
        )
