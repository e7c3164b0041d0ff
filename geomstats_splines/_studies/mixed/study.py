"""The design of a study: who was seen when, and whether that is enough for the model."""

import re
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtr

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import named
from geomstats_splines._base.times import time_array
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.inputs import Record, group_codes, point_array
from geomstats_splines._studies.mixed.blup import MixedFit
from geomstats_splines._studies.mixed.covariates import (
    Coding,
    covariate_table,
    normalise_label,
)
from geomstats_splines._studies.mixed.missing import carry_forward, missing_entries

MIN_REPEATED_SUBJECTS = 3
"""Subjects with several visits that are needed to tell random effects from noise. They give
a variance the two degrees of freedom below."""

_MIN_BETWEEN_DF = 2
"""The fewest degrees of freedom for the variance between subjects."""

_SMALL_P_VALUE = 0.01
"""A test that reaches this p-value needs no warning that it lacks power."""

_MIN_BOOTSTRAP_SUBJECTS = 6
"""Fewer subjects all get the same sign in over 5% of the draws: 2 / 2**5 is 6%."""

_REPLICATE_VARIANCE_SHARE = 0.25
"""Tied rows look like replicates if their variance is below this share of the residual
variance, which is half the standard deviation. It is a judgement."""

_REPLICATE_TEST_LEVEL = 1e-3
"""The probability that distinct specimens are mistaken for replicates."""

_PADDING_ZEROS = re.compile(r"(?<![\d.])0+(?=\d)")
"""The zeros that pad a number within a label, as in "A08"."""


@dataclass(frozen=True)
class Study:
    """The user's rows, in the user's order. Pickles hold these fields.

    Attributes
    ----------
    times : array, shape=[n]
        As the user gave them.
    subjects : array, shape=[n]
        Numbered from 0. Rows that do not count have -1.
    columns : array, shape=[n, n_columns]
        The coded covariates.
    weights : array, shape=[n]
        The user's, times any robust weights of the pilot.
    missing : array, shape=[n, ...], or None
        In a flat space or a product, the entries of the points that were not observed.
    """

    times: Array
    subjects: Array
    columns: Array
    weights: Array
    missing: Array | None = None

    def _differs_from_first_visit(self, values: Array) -> Array:
        """Tell where each row's values differ from those in its subject's first row."""
        rows = np.flatnonzero(self.subjects >= 0)
        first_rows = rows[np.unique(self.subjects[rows], return_index=True)[1]]
        differs = values != values[first_rows[self.subjects]]
        differs[self.subjects < 0] = False
        return differs

    @property
    def n_repeated(self) -> int:
        """The number of subjects that have several rows."""
        return int(np.sum(np.bincount(self.subjects[self.subjects >= 0]) > 1))

    @property
    def is_longitudinal(self) -> bool:
        """Whether enough subjects are seen at several times to have random effects."""
        followed = np.unique(self.subjects[self._differs_from_first_visit(self.times)])
        return len(followed) >= MIN_REPEATED_SUBJECTS

    @cached_property
    def subject_covariates(self) -> Array:
        """Each subject's mean covariates, shape=[n_subjects, n_columns]."""
        counted = self.subjects >= 0
        by_subject = pd.DataFrame(self.columns[counted]).groupby(self.subjects[counted])
        return by_subject.mean().to_numpy()

    @property
    def between_design(self) -> Array:
        """For each subject an intercept, and the covariates that vary within no subject."""
        is_constant = ~self._differs_from_first_visit(self.columns).any(axis=0)
        covariates = self.subject_covariates[:, is_constant]
        return np.c_[np.ones(len(covariates)), covariates]

    @property
    def between_df(self) -> int:
        """The degrees of freedom of the variance between subjects."""
        n_subjects, n_columns = self.between_design.shape
        return n_subjects - n_columns


def checked_record(
    model: Any, X: Any, y: Any, weights: Any, pilot: Any = None
) -> tuple[Record, Array | None]:
    """Return the visits with guesses for any entries that they lack, and the mask of those.

    The guesses come from a fitted ``pilot``, or else from the neighbouring visits.
    """
    times = time_array(X)
    if not len(times):
        raise ValueError("X holds no times. Give the time and the point of each visit.")
    points = point_array(model.space, y, len(times))
    mask = missing_entries(model.space, points) if model.missing == "omit" else None
    if mask is not None:
        points[mask] = np.nan
        # A visit that lacks everything is skipped, and not imputed.
        is_empty = mask.reshape(len(mask), -1).all(axis=1)
        mask[is_empty] = False
    if mask is None or not mask.any():
        return Record.checked(model.space, times, points, weights, model.missing), None
    guesses = carry_forward(times, points) if pilot is None else pilot.predict(times)
    points = np.where(mask, to_numpy(guesses), points)
    return Record.checked(model.space, times, points, weights, model.missing), mask


def checked_study(
    record: Record, missing: Array | None, groups: Any, covariates: Any
) -> tuple[Study, Array, Coding]:
    """Return the study, the labels of its subjects, and the coding of its covariates."""
    n_rows = len(record.times)
    counted = record.weights > 0
    table = covariate_table(covariates, n_rows)[counted]
    has_covariates = len(table.columns) > 0
    if groups is None and not has_covariates:
        raise ValueError(
            named("groups")
            + " must be each visit's subject (in cross-validation, "
            + 'params={"groups": ...}), unless there are '
            + named("covariates")
            + "; got neither. For one curve through all rows, fit the plain model."
        )
    subjects, labels = group_codes(np.arange(n_rows) if groups is None else groups, counted)
    coding = Coding.from_table(table, subjects[counted], None if groups is None else labels)
    columns = np.zeros((n_rows, len(coding.centre)))
    columns[counted] = coding.encode(table)
    study = Study(record.times, subjects, columns, record.weights, missing)

    if study.n_repeated < MIN_REPEATED_SUBJECTS and not has_covariates:
        raise ValueError(
            f"Only {study.n_repeated} of the {len(labels)} subjects have more than one "
            "visit: too few subjects to tell them from noise, which takes "
            f"{MIN_REPEATED_SUBJECTS}. Check "
            + named("groups")
            + ", or fit the plain model."
        )
    needed_df = _MIN_BETWEEN_DF
    if not study.is_longitudinal:
        # With one visit each, the slope of every effect is estimated between subjects too.
        needed_df += study.between_design.shape[1]
    if study.between_df < needed_df:
        raise ValueError(
            f"{len(labels)} are too few subjects to tell them from the covariates "
            f"{list(table)}. Leave some out, or merge categories."
        )
    return study, labels, coding


def subject_numbers(
    groups: Any, fitted_labels: Array, n_rows: int
) -> tuple[Array, list[Any]]:
    """Return each row's number among the fitted subjects or else -1, and the new labels."""
    if groups is None:
        return np.full(n_rows, -1), []
    if np.ndim(groups) == 0:
        groups = [groups] * n_rows
    codes, labels = group_codes(groups, np.ones(n_rows, dtype=bool))
    numbers = pd.Index(fitted_labels).get_indexer(labels)
    return numbers[codes], labels[numbers < 0].tolist()


def warn_of_mistaken_subjects(
    new_labels: list[Any], fitted_labels: Array, lacks_covariates: bool, is_scoring: bool
) -> None:
    """Warn if a label that was not fitted is probably meant for a subject that was.

    That is so if it is a fitted label spelt differently, as "007" and "7.0" are for 7, and
    "A8" is for "A08". It is also so if the model has covariates and none are given, since
    only a fitted subject has its own. Scoring expects new subjects, so there only the
    respellings like those of 7 count.
    """

    def key(label: Any) -> str:
        text = normalise_label(label).removesuffix(".0").lstrip("0")
        return text if is_scoring else _PADDING_ZEROS.sub("", text)

    fitted = {key(label): label for label in fitted_labels.tolist()}
    respelt = [label for label in new_labels if key(label) in fitted]
    if respelt:
        label = respelt[0]
        warn(
            f"The subject {label!r} was not fitted, though {fitted[key(label)]!r} was, "
            "so it gets the population's curve. If they are the same, give its label "
            "as it was in fit."
        )
    elif lacks_covariates and not is_scoring:
        label = new_labels[0]
        (nearest,) = get_close_matches(key(label), fitted, n=1, cutoff=0)
        warn(
            f"The subject {label!r} was not fitted, so it gets the population's curve at "
            f"the mean covariates. The nearest fitted label is {fitted[nearest]!r}. Give a "
            "label from subjects_ or, for a new subject, give its "
            + named("covariates")
            + "."
        )


def warn_of_rare_categories(
    coding: Coding, study: Study, p_values: dict[Any, float]
) -> None:
    """Warn if a category has too few subjects for the bootstrap to give a small p-value."""
    counted = study.subjects >= 0
    for name, categories in coding.categories.items():
        if not categories or p_values[name] <= _SMALL_P_VALUE:
            continue
        codes = coding.category_numbers(name, study.columns[counted])
        counts = pd.Series(study.subjects[counted]).groupby(codes).nunique().to_numpy()
        n_rare = int(counts.min())
        n_others = int(counts.sum()) - n_rare
        # Satterthwaite's effective number of subjects in a difference of two means.
        effective = (1 / n_rare + 1 / n_others) ** 2 / (1 / n_rare**3 + 1 / n_others**3)
        if effective < _MIN_BOOTSTRAP_SUBJECTS:
            warn(
                f"Only {n_rare} of the subjects have {categories[counts.argmin()]!r} for "
                f"{name!r}: too few for the test to reach a small p-value, however much "
                "they differ. Judge their effect by its band, or merge categories."
            )


def warn_of_pseudoreplication(fit: MixedFit) -> None:
    """Warn if specimens with the same time and covariates are far more alike than others.

    This is a one-sided chi-squared test of the variance within such cells.
    """
    keys = np.c_[fit.visits.times, fit.visits.covariates]
    cells = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    within_df = len(cells) - (cells.max() + 1)
    if not within_df or not fit.residuals.any():
        return
    residuals = pd.DataFrame(fit.residuals)
    within = (residuals - residuals.groupby(cells).transform("mean")).to_numpy()
    residual_variance = np.mean(np.sum(fit.residuals**2, axis=1))
    share = np.sum(within**2) / within_df / residual_variance
    df = within_df * fit.model.components.class_sizes.sum()
    if share < _REPLICATE_VARIANCE_SHARE and chdtr(df, share * df) < _REPLICATE_TEST_LEVEL:
        warn(
            "Rows with the same time and covariates are far more alike than the others, as "
            "repeated measurements of one specimen are. Counted as specimens of their own, "
            "they make p-values and bands too small. Name each row's specimen in "
            + named("groups")
            + "."
        )
