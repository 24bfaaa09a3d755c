"""Independent answers in NumPy, and the problems that several test files share."""

import itertools
import pathlib
import subprocess
import sys

import jax.numpy as jnp
import numpy as np

import stiefax as sx

ROOT = pathlib.Path(__file__).parent.parent
PAPER_A = np.diag([1.0, 2.0, 3.0, 4.0])
CASE_I = sx.costs.brockett(PAPER_A, [1.0, 2.0])
CASE_II = sx.costs.brockett(PAPER_A, [1.0, 1.0])
_a, _b = np.sqrt(1 / 2), np.sqrt(1 / 3)
PAPER_STARTS = [
    np.array([[0, _a], [-_a, 0], [0, -_a], [-_a, 0]]),
    np.array([[0, _b], [-_a, _b], [0, 0], [-_a, -_b]]),
    np.array([[_b, -_a], [0, 0], [-_b, -_a], [_b, 0]]),
    np.array([[0.5, 0], [0.5, -_a], [-0.5, 0], [-0.5, -_a]]),
]
PAPER_CRITICAL_POINTS = np.array(
    [
        np.eye(4)[:, rows] * signs
        for rows in itertools.permutations(range(4), 2)
        for signs in itertools.product([1, -1], repeat=2)
    ]
)
RETRACTIONS = [sx.PivotedCayley(), sx.Cayley(), sx.QR(), sx.Polar()]
METHODS = [sx.SteepestDescent(), sx.LBFGS(), sx.ConjugateGradient(), sx.TrustRegion(), sx.Newton()]


def name(value):
    return type(value).__name__


def gaussian(rng, shape, is_complex=False):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)


def polar(X):
    left, _, right = np.linalg.svd(X, full_matrices=False)
    return left @ right


def point(rng, shape, is_complex=False):
    return polar(gaussian(rng, shape, is_complex))


def tangent(U, X):
    return X - U @ (U.conj().mT @ X + X.conj().mT @ U) / 2


def infeasibility(U):
    U = np.asarray(U).astype(complex)
    U = U if U.shape[-2] >= U.shape[-1] else U.mT
    return np.linalg.norm(U.conj().mT @ U - np.eye(U.shape[-1]))


def symmetric(rng, eigenvalues, is_complex=False):
    Q = point(rng, (len(eigenvalues),) * 2, is_complex)
    return (Q * eigenvalues) @ Q.conj().T


def dense_cayley(U, Omega):
    identity = np.eye(len(U))
    return (identity + Omega / 2) @ np.linalg.inv(identity - Omega / 2) @ U


def dense_generator(U, Z, rows):
    """The paper's second box: permute, solve for the two blocks, permute back."""
    n, p = U.shape
    P = np.eye(n)[[*rows, *(i for i in range(n) if i not in rows)]]
    (U1, U2), (Z1, Z2) = np.split(P @ U, [p]), np.split(P @ Z, [p])
    inverse = np.linalg.inv(U1)
    corner = -inverse.conj().T @ Z2.conj().T
    top = (Z1 - corner @ U2) @ inverse
    return P.T @ np.block([[top, corner], [-corner.conj().T, np.zeros((n - p, n - p))]]) @ P


def brockett(U, A, mu):
    return jnp.sum(mu[None, :] * (U.conj() * (A @ U)).real)


def distance(U, target):
    return jnp.sum(jnp.abs(U - target) ** 2)


def eigenproblem(rng, n=8, p=3, dtype=float):
    """Return a start, the arguments of `brockett`, and its least value."""
    is_complex = np.dtype(dtype).kind == "c"
    A = symmetric(rng, np.arange(1.0, n + 1), is_complex).astype(dtype)
    mu = np.arange(p, 0, -1).astype(A.real.dtype)
    return point(rng, (n, p), is_complex).astype(dtype), (A, mu), mu @ np.arange(1.0, p + 1)


def count_kernels(text):
    return text.count('xla_cpu_small_call = "true"')


def run_python(*arguments, timeout=600):
    done = subprocess.run(
        [sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True, timeout=timeout
    )
    assert done.returncode == 0, done.stderr
    return done.stdout
