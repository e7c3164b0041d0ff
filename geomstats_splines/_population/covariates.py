"""A table of covariates, as centred columns of numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.errors import ObservationError
from geomstats_splines._base.messages import named, observation
from geomstats_splines._base.typing import Array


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
        raise ValueError(
            f"covariates must have a row for each of the {count} visits; got {len(table)}. "
            "Repeat a subject's values at each of its visits."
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
    def of(cls, table: pd.DataFrame, subjects: Array, labels: Array) -> "Coding":
        """Return the coding of a study's table, whose rows belong to these subjects."""
        categories: dict[Any, list[Any] | None] = {}
        for name, column in table.items():
            if column.dtype.kind in "mMc":
                raise ValueError(
                    f"The covariate {name!r} holds {column.dtype}. Convert it to real "
                    "numbers or to categories."
                )
            is_number = column.dtype.kind in "iuf"
            categories[name] = None if is_number else pd.factorize(column, True)[1].tolist()
        columns = cls(categories).columns(table, labels[subjects])
        for name, column in table.items():
            if column.nunique() < 2:
                raise ValueError(
                    f"The covariate {name!r} is constant, so it has no effect to find. "
                    "Leave it out."
                )
            shared = (
                pd.Series(subjects).groupby(pd.factorize(column)[0]).nunique().max() > 1
            )
            if column.tolist() == labels[subjects].tolist() or (
                categories[name] and not shared
            ):
                raise ValueError(
                    f"The covariate {name!r} is the same as the subject: no two subjects "
                    "share a value. Leave it out; "
                    + named("groups")
                    + " already allows for subjects."
                )
        centre = np.average(columns, axis=0, weights=1 / np.bincount(subjects)[subjects])
        return cls(categories, centre, np.ptp(columns, axis=0))

    def owned_by(self, name: Any) -> Array:
        """Return the mask of a covariate's columns."""
        if name not in self.categories:
            raise ValueError(
                f"There is no covariate {name!r}; fit was given {list(self.categories)}."
            )
        counts = [len(each) - 1 if each else 1 for each in self.categories.values()]
        return np.repeat([each == name for each in self.categories], counts)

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
        known = functions[:, : len(functions) // 2]
        for name in self.categories:
            for column in columns.T[self.owned_by(name)]:
                left = column - known @ np.linalg.lstsq(known, column, 1e-10)[0]
                if np.linalg.norm(left) < 1e-6 * np.linalg.norm(column):
                    raise ValueError(
                        f"The covariate {name!r} follows from the time and the covariates "
                        "before it, so its effect cannot be told from theirs. Leave it out."
                    )
                known = np.c_[known, column]
