"""The user's visits, subjects and covariates, checked and coded."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.errors import warn
from geomstats_splines._base.messages import named
from geomstats_splines._base.times import time_array
from geomstats_splines._base.typing import Array
from geomstats_splines._population.covariates import Coding, plain_text, table_of
from geomstats_splines._population.flat import Deviations
from geomstats_splines._population.missing import from_neighbours, missing_entries
from geomstats_splines._validation.arrays import group_codes, point_array
from geomstats_splines._validation.record import Record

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
