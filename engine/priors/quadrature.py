"""Gaussian quadrature for any distribution."""

import numpy as np

from engine.arrays import Floats


def gauss_quadrature(points: Floats, mass: Floats, size: int) -> tuple[Floats, Floats]:
    """The nodes and weights of Gauss's rule for a discrete distribution.

    This is the Golub-Welsch algorithm. The Lanczos iteration builds the orthogonal polynomials,
    and the nodes are the eigenvalues of their Jacobi matrix.
    """
    basis = np.zeros((size, len(points)))
    basis[0] = np.sqrt(mass)
    for j in range(1, size):
        vector = points * basis[j - 1]
        for _ in range(2):  # the second pass removes the rounding errors of the first
            vector -= basis[:j] @ vector @ basis[:j]
        basis[j] = vector / np.linalg.norm(vector)
    nodes, vectors = np.linalg.eigh(basis * points @ basis.T)
    return nodes, vectors[0] ** 2
