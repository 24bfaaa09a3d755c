"""Group nearly equal rows in near-linear time, with no grid whose lines could part two of them."""

import numpy as np


def split_at_gaps(groups: np.ndarray, coordinate: np.ndarray, gap: float) -> np.ndarray:
    """Split each group wherever its sorted coordinates leave more than `gap` between them.

    The new groups are numbered from 0, by old group and then by coordinate.
    """
    order = np.lexsort((coordinate, groups))
    breaks = (np.diff(groups[order]) != 0) | (np.diff(coordinate[order]) > gap)
    refined = np.empty_like(groups)
    refined[order] = np.concatenate([[0], np.cumsum(breaks)])
    return refined


def refine(groups: np.ndarray, rows: np.ndarray, gap: float) -> np.ndarray:
    """Split the groups along each column. Rows within `gap` in every column stay together."""
    for column in rows.T:
        groups = split_at_gaps(groups, column, gap)
    return groups


def least_of_each(groups: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Return, for each group in turn, the position of its member with the least score."""
    order = np.lexsort((score, groups))
    return order[np.flatnonzero(np.diff(groups[order], prepend=-1))]
