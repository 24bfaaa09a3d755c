"""Group nearly equal rows in near-linear time, with no grid whose lines could part two of them."""

import numpy as np

_COLUMNS = 3  # along which rows are sorted, before distances decide


def split_at_gaps(groups: np.ndarray, coordinate: np.ndarray, gap: float) -> np.ndarray:
    """Split each group wherever its sorted coordinates leave more than `gap` between them.

    The new groups are numbered from 0, by old group and then by coordinate.
    """
    key = coordinate.astype(float) - coordinate.min()
    if key.max() <= gap:
        return groups
    key += groups * (2 * key.max() + 2 * gap)
    order = np.argsort(key)
    refined = np.empty_like(groups)
    refined[order] = np.concatenate([[0], np.cumsum(np.diff(key[order]) > gap)])
    return refined


def least_of_each(groups: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Return, for each group in turn, the position of a member with the least score."""
    least = np.full(groups.max(initial=-1) + 1, np.inf, score.dtype)
    np.minimum.at(least, groups, score)
    winners = np.flatnonzero(score == least[groups])[::-1]
    positions = np.empty(len(least), int)
    positions[groups[winners]] = winners
    return positions


def gather(groups: np.ndarray, rows: np.ndarray, score: np.ndarray, radius: float) -> np.ndarray:
    """Split the groups, so that each holds rows within `radius` of its member with the least score.

    The new groups are numbered from 0, by old group.
    """
    for column in rows.T[:_COLUMNS]:
        groups = split_at_gaps(groups, column, radius)
        leaders = least_of_each(groups, score)[groups]
        offsets = rows - rows[leaders]
        strays = np.flatnonzero(np.einsum("ij,ij->i", offsets, offsets) > radius**2)
        if not strays.size:
            return groups
    # So many rows chain up along each column that their neighbours must be looked for.
    from scipy.spatial import KDTree

    strays = strays[np.argsort(score[strays])]
    tree, leaders[strays] = KDTree(np.column_stack([rows[strays], 2 * radius * groups[strays]])), -1
    for k, stray in enumerate(strays):
        if leaders[stray] < 0:
            near = strays[tree.query_ball_point(tree.data[k], radius)]
            leaders[near[leaders[near] < 0]] = stray
    return np.unique(groups * len(rows) + leaders, return_inverse=True)[1]
