"""Read the columns of ids that divide a table into series."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xsmooth.cf import missing, roles, text
from xsmooth.cf.values import plain
from xsmooth.core.arrays import Ints


def factorised(variable: xr.Variable) -> tuple[Ints, NDArray[Any]]:
    """Each row's place among the sorted ids, or −1 if it has none; and those ids."""
    values = plain(variable).values
    if values.dtype.kind in "OSUT":  # Stray spaces must not split a track.
        codes, labels = pd.factorize(values.astype(object))
        is_text = [isinstance(each, str | bytes) for each in labels]
        tidy = np.where(is_text, text.strings(labels).to_numpy(), labels)
        values = np.array([*(None if each == "" else each for each in tidy), None], object)[codes]
    codes, ids = pd.factorize(values, sort=True)
    fills = [fill for key in missing.FILLS for fill in np.ravel(variable.attrs.get(key, ()))]
    is_id = ~pd.Index(ids).isin(fills)
    return np.append(np.where(is_id, np.cumsum(is_id) - 1, -1), -1)[codes], ids[is_id]


def combined(columns: Sequence[xr.Variable]) -> tuple[Ints, list[NDArray[Any]]]:
    """The same for the combinations of several columns, with the ids of each."""
    codes, ids = zip(*map(factorised, columns), strict=True)
    if len(columns) == 1:
        return codes[0], list(ids)
    rows = np.column_stack(codes)
    known, result = (rows >= 0).all(axis=1), np.full(len(rows), -1)
    pairs, result[known] = np.unique(rows[known], axis=0, return_inverse=True)
    return result, [own[pairs[:, column]] for column, own in enumerate(ids)]


def find(ds: xr.Dataset, among: Sequence[Hashable]) -> list[Hashable]:
    """The column of ids, and any others that divide the rows in the same way."""
    named = [name for name in among if roles.plays(ds, name, roles.IDENTIFIER)]
    if len(named) < 2:
        return named
    codes = {name: factorised(ds.variables[name])[0] for name in named}
    # Ids that seldom repeat number the rows or the messages; a single one divides nothing.
    dividing = [
        name for name in named if 2 <= 1 + codes[name].max(initial=0) <= len(codes[name]) / 2
    ]
    surest = roles.shortlist(ds, roles.IDENTIFIER, dividing or named)
    groups = {name: pd.factorize(codes[name])[0] for name in named}
    alike = [name for name in named if np.array_equal(groups[name], groups[surest[0]])]
    if not set(surest) <= set(alike):
        roles.find(ds, roles.IDENTIFIER, surest, "by")
    others = [name for name in alike if np.array_equal(codes[name] < 0, codes[surest[0]] < 0)]
    return list(dict.fromkeys([surest[0], *others]))
