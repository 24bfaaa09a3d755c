"""Pose graphs and weighted graphs: generated ones, and readers for the public formats."""

import gzip
import pathlib
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation


class PoseGraph(NamedTuple):
    """Pose `heads[e]` was measured from pose `tails[e]`, as a rotation and a translation."""

    tails: np.ndarray
    heads: np.ndarray
    rotations: np.ndarray
    translations: np.ndarray
    rotation_weights: np.ndarray
    translation_weights: np.ndarray


def residuals(x, graph):
    """They also take a point of higher rank r, with the shapes (n, r, d) and (n, r)."""
    R, t = x["R"][graph.tails], x["t"][graph.tails]
    turned = x["R"][graph.heads] - R @ graph.rotations
    moved = x["t"][graph.heads] - t - (R @ graph.translations[..., None])[..., 0]
    return (
        (2 * graph.rotation_weights[:, None, None]) ** 0.5 * turned,
        (2 * graph.translation_weights[:, None]) ** 0.5 * moved,
    )


def cost(x, graph):
    """The objective of SE-Sync."""
    return sum((r**2).sum() for r in residuals(x, graph)) / 2


def odometry(graph: PoseGraph) -> dict:
    """Chain the measurements between consecutive poses."""
    steps = np.flatnonzero(graph.heads == graph.tails + 1)
    d = graph.translations.shape[1]
    R, t = [np.eye(d)], [np.zeros(d)]
    for edge in steps[np.unique(graph.tails[steps], return_index=True)[1]]:
        t.append(t[-1] + R[-1] @ graph.translations[edge])
        R.append(R[-1] @ graph.rotations[edge])
    return {"R": np.array(R), "t": np.array(t)}


def _turns(angles: np.ndarray, d: int) -> np.ndarray:
    return Rotation.from_rotvec(angles * ([0, 0, 1] if d == 2 else 1)).as_matrix()[:, :d, :d]


def generated(poses: int, d: int = 2, noise: float = 0.01, seed: int = 0) -> PoseGraph:
    """A robot sweeps a square in rows, and closes a loop with the last row at every third pose."""
    rng, side = np.random.default_rng(seed), int(poses**0.5)
    row, column = divmod(np.arange(poses), side)
    t = np.column_stack([np.where(row % 2, side - 1 - column, column), row, np.sin(row)])[:, :d]
    R = _turns(rng.normal(size=(poses, 3)), d)
    loops = KDTree(t[:, :2]).query_pairs(1.01, output_type="ndarray")
    loops = loops[(loops[:, 1] > loops[:, 0] + 1) & (loops[:, 0] % 3 == 0)]
    i, j = np.concatenate([np.column_stack([np.arange(poses - 1), np.arange(1, poses)]), loops]).T
    rotations = R[i].mT @ R[j] @ _turns(noise * rng.normal(size=(len(i), 3)), d)
    translations = (R[i].mT @ (t[j] - t[i])[..., None])[..., 0] + 0.05 * rng.normal(
        size=(len(i), d)
    )
    return PoseGraph(
        i, j, rotations, translations, np.full(len(i), 0.5 / noise**2), np.full(len(i), 400.0)
    )


def text_of(folder: pathlib.Path, name: str) -> str | None:
    """Return the text of a file, which may be gzipped, or None if the folder lacks it."""
    if (folder / name).exists():
        return (folder / name).read_text()
    packed = folder / f"{name}.gz"
    return gzip.decompress(packed.read_bytes()).decode() if packed.exists() else None


def from_g2o(text: str) -> PoseGraph:
    """Read the edges, with SE-Sync's isotropic weights in place of each information matrix."""
    table = np.array([x.split()[1:] for x in text.splitlines() if x.startswith("EDGE")], float)
    d, size = (2, 3) if table.shape[1] == 11 else (3, 6)
    upper = np.zeros((len(table), size, size))
    upper[(slice(None), *np.triu_indices(size))] = table[:, -size * (size + 1) // 2 :]
    information = upper + np.triu(upper, 1).mT

    def precision(block: np.ndarray) -> np.ndarray:
        return block.shape[-1] / np.linalg.inv(block).trace(axis1=1, axis2=2)

    rotations = (
        _turns(table[:, 4:5], 2) if d == 2 else Rotation.from_quat(table[:, 5:9]).as_matrix()
    )
    weights = precision(information[:, d:, d:]) / (d - 1), precision(information[:, :d, :d])
    return PoseGraph(*table[:, :2].astype(int).T, rotations, table[:, 2 : 2 + d], *weights)


def weights_of(name: str, text: str) -> sparse.csr_array:
    """Read a list of edges, or a max-cut of SDPLIB, whose objective is a Laplacian over 4."""
    if name.endswith(".edges"):
        i, j = np.loadtxt(text.splitlines(), int).T
        n, weights = max(i.max(), j.max()), np.ones(len(i))
    else:
        matrix, _, i, j, value = np.loadtxt(text.splitlines()[4:]).T
        n, weights = int(j.max()), -4 * value * (matrix == 0)
    upper = sparse.triu(
        sparse.coo_array((weights, (i.astype(int) - 1, j.astype(int) - 1)), (n, n)), 1
    )
    return sparse.csr_array(upper + upper.T)
