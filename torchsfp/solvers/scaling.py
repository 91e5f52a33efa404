"""The one scaling of a matrix, which evens out the sizes of its rows and columns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

Values = Any
"""A tensor, or a NumPy array where the work is on the host. The methods use only what both offer."""
SWEEPS = 4
"""Ruiz's sweeps. More balance better, and each costs two passes over the matrix."""
GEOMETRIC_SWEEPS = 20
"""The sweeps by geometric means, which come first."""
NEGLIGIBLE = 1e-12
"""An entry that is this share of its row has no say in the geometric means."""


def library(values: Values) -> Any:
    return torch if isinstance(values, Tensor) else np


def reciprocal(values: Values) -> Values:
    """Return 1 over the values, and 1 where they are 0."""
    return 1 / (values + (values == 0))


def typical(values: Values, floor: Values = 0.0) -> Values:
    """Return the lower median of each row's finite magnitudes above the floor, (B, 1), or 0 if it has none."""
    xp, sizes = library(values), abs(values)
    counted = (sizes > floor) & (sizes < xp.inf)
    count, sizes = counted.sum(1)[:, None], xp.where(counted, sizes, xp.inf)
    middle = ((count - 1) // 2).clip(0, None)
    found = sizes.sort(1).values.gather(1, middle) if xp is torch else np.take_along_axis(np.sort(sizes), middle, 1)
    return xp.where(count > 0, found, 0.0)


def equilibrate(rows: Callable[[Values], Any], pull: Callable[[Any], Values], columns: Values, sweeps: int) -> Values:
    """Return the squared factors (B, n) that make the columns about equally long, by Ruiz's sweeps.

    For such factors, `rows` gives those that make the rows' norms 1. `pull` sums these down the squared entries.
    """
    for _ in range(sweeps):
        sizes = columns * pull(rows(columns))
        columns = columns * reciprocal(sizes * reciprocal(sizes.sum(1)[:, None] / sizes.shape[1])) ** 0.5
    return columns


@dataclass
class Layout:
    """How a matrix's entries are stored: their products with a batch, and a row's and a column's factor for each."""

    product: Callable[[Values, Values], Values]
    transposed: Callable[[Values, Values], Values]
    spread: Callable[[Values, Values], Values]

    @staticmethod
    def sparse(rows: Values, columns: Values, shape: tuple[int, int]) -> "Layout":
        """Return that of NumPy entries at these coordinates. Rows that share an index share their factor."""
        return Layout(
            lambda M, factors: np.bincount(rows, M * factors.take(columns), shape[0])[None],
            lambda M, factors: np.bincount(columns, M * factors.take(rows), shape[1])[None],
            lambda of_rows, of_columns: of_rows.take(rows) * of_columns.take(columns),
        )

    def balance(self, entries: Values, ones: Values, sweeps: int, *, geometric: bool) -> tuple[Values, Values]:
        """Return the factors (B, m) of the rows and (B, n) of the columns. `ones` has the shape of the second.

        Ruiz's sweeps keep some of the units that they start from. A `geometric` start has none of the user's.
        """
        squares = entries**2

        def unit_rows(columns: Values) -> Values:
            return reciprocal(self.product(squares, columns))

        columns = self._geometric(squares, unit_rows(ones), ones) if geometric else ones
        columns = equilibrate(unit_rows, partial(self.transposed, squares), columns, sweeps)
        return unit_rows(columns) ** 0.5, columns**0.5

    def _geometric(self, squares: Values, unit_rows: Values, ones: Values) -> Values:
        """Return the columns' squared factors, by least squares on the logarithms (Curtis and Reid 1972)."""
        xp, every, columns = library(ones), 1 + 0 * unit_rows, 0 * ones
        counted = 0 * squares + (squares * self.spread(unit_rows, ones) > NEGLIGIBLE**2)
        logs = xp.log(squares + (squares == 0)) * counted
        by_row = counted * self.spread(reciprocal(self.product(counted, ones)), ones)
        by_column = counted * self.spread(every, reciprocal(self.transposed(counted, every)))
        offset = self.transposed(by_column, self.product(by_row * logs, ones)) - self.transposed(
            by_column * logs, every
        )
        for _ in range(GEOMETRIC_SWEEPS):
            columns = self.transposed(by_column, self.product(by_row, columns)) + offset
        return xp.exp(columns)
