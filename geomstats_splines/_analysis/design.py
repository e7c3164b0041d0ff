"""Which trajectories a permutation test may exchange."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geomstats_splines._base.errors import warn
from geomstats_splines._base.typing import Array

USUAL_LEVEL = 0.05


def numbered(labels: Any, count: int, name: str) -> tuple[Array, dict[Any, int]]:
    """Return the labels as numbers, in order of appearance, and each one's count."""
    is_list = np.iterable(labels) and not isinstance(labels, str | dict | set)
    values = (
        list(labels.tolist() if hasattr(labels, "tolist") else labels) if is_list else []
    )
    if len(values) != count or not all(map(pd.api.types.is_hashable, values)):
        raise ValueError(
            f"{name}s must be a flat list with one {name} for each of the {count} "
            f"trajectories; got {type(labels).__name__} of {len(values)}."
        )
    for index, label in enumerate(values):
        if pd.isna(label) is True or label != label:
            raise ValueError(f"Trajectory {index} has no {name}. Give it one, or drop it.")
    counts = dict(Counter(values))
    order = {label: code for code, label in enumerate(counts)}
    return np.array([order[label] for label in values]), counts


@dataclass(frozen=True)
class Design:
    """A unit is the mean of one subject's trajectories that have one label.

    The units of a subject with several are exchanged among themselves. Those of all other
    subjects form one more block, numbered -1.
    """

    units: Array
    """Of each trajectory."""
    codes: Array
    blocks: Array

    @classmethod
    def of(cls, codes: Array, labels: list[Any], subjects: Array) -> "Design":
        """Return the design, given each trajectory's group and subject as numbers."""
        if len(labels) < 2:
            raise ValueError(
                f"A comparison needs at least two groups; the labels name {labels}. "
                "For the mean and the modes of a single group, use TrajectoryPCA."
            )
        cells, units = np.unique(subjects * len(labels) + codes, return_inverse=True)
        owners, codes = np.divmod(cells, len(labels))
        for code in np.flatnonzero(np.bincount(codes) < 2):
            raise ValueError(
                f"The group {labels[code]!r} has too few subjects: one, where each group "
                "needs at least two. Add more, or leave it out. Labels name groups, not "
                "subjects."
            )
        blocks = np.where(np.bincount(owners)[owners] > 1, owners, -1)
        members = [Counter(blocks[codes == code].tolist()) for code in range(len(labels))]
        # Exchanging two groups that fill the same places changes nothing.
        alike = Counter(frozenset(each.items()) for each in members)
        same = (size for each in (*members, alike) for size in each.values())
        ways = math.prod(map(math.factorial, Counter(blocks.tolist()).values()))
        if (ways := ways // math.prod(map(math.factorial, same))) < 1 / USUAL_LEVEL:
            warn(
                f"So few subjects can be divided into these groups in only {ways} ways, so "
                f"the p-value will be about {1 / ways:.2g} or more, however much they "
                "differ. Four in each group, or six pairs, are enough for the 5% level."
            )
        return cls(units, codes, blocks)

    def contrasts(self, fields: Array) -> Array:
        """Return each unit's deviation from its block, given those of the trajectories."""
        flat = pd.DataFrame(fields.reshape(len(fields), -1)).groupby(self.units).mean()
        flat, alone = (flat - flat.groupby(self.blocks).transform("mean")), self.blocks < 0
        found = flat.to_numpy(copy=True).reshape(-1, *fields.shape[1:])
        if not alone.all() and found[alone].any():
            # Whole subjects vary more than contrasts within them, and so count for less.
            ratio = np.mean(found[~alone] ** 2) / np.mean(found[alone] ** 2)
            found[alone] *= min(2 * ratio, 1)
        return found
