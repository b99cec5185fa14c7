"""What an information matrix says of some combinations of the unknowns.

Such a matrix is often nearly singular, so the work is done where its diagonal, or the whole of it,
is the identity. A combination is a row of gradients, and every function here takes stacks.
"""

import numpy as np
from numpy.typing import NDArray

from popdesign.engine.arrays import Floats

# An eigenvalue of the correlation matrix below this is within the rounding of the exact methods.
SINGULAR = 1e-11
# A choice of policy: information that is this far off changes a standard error by 1%.
HARMLESS_ERROR = 0.02
# A combination is not identified if this share of it lies in directions without information.
_LOST_SHARE = 1e-4


def whitening(matrix: Floats) -> Floats:
    """Return A such that A M Aᵀ is the identity, but for directions that get no information."""
    scales, eigenvalues, directions = _eigensystem(matrix)
    roots = np.sqrt(np.where(eigenvalues > SINGULAR, eigenvalues, 1))
    return np.asarray((directions / roots).T / scales)


def relative_difference(matrix: Floats, other: Floats) -> float:
    """Return the largest share by which the other's information differs, in any direction."""
    whiten = whitening(matrix)
    return float(np.abs(np.linalg.eigvalsh(whiten @ (other - matrix) @ whiten.T)).max())


def is_identified(matrix: Floats, combinations: Floats) -> NDArray[np.bool_]:
    """Say for each combination whether the information gives it a finite variance."""
    scales, eigenvalues, directions = _eigensystem(matrix)
    parts = np.abs(combinations / scales[..., None, :] @ directions)
    lost = np.where(eigenvalues[..., None, :] < SINGULAR, parts, 0).max(axis=-1)
    return np.asarray(lost <= _LOST_SHARE * parts.max(axis=-1))


def standard_errors(matrix: Floats, combinations: Floats) -> Floats:
    """Return that of each combination, by the delta method. It is infinite if not identified."""
    variances = np.square(_roots(matrix, combinations)[0]).sum(axis=-1)
    return np.where(is_identified(matrix, combinations), np.sqrt(variances), np.inf)


def profiled(matrices: Floats, combinations: Floats) -> tuple[Floats, Floats]:
    """Return the information on some combinations, where all else is a nuisance parameter.

    With K for the combinations it is (K M⁻¹ Kᵀ)⁻¹, and it is next to singular if they are not
    identified. Also returns A, such that a small change dM changes it by A dM Aᵀ.
    """
    roots, whiten = _roots(matrices, combinations)
    lengths = np.linalg.norm(roots, axis=-1, keepdims=True)
    inverse = np.linalg.pinv(roots / lengths).swapaxes(-1, -2) / lengths
    return inverse @ inverse.swapaxes(-1, -2), inverse @ whiten


def _roots(matrices: Floats, combinations: Floats) -> tuple[Floats, Floats]:
    """Return K Aᵀ and A, where Aᵀ A is the inverse of a matrix that is kept from being singular."""
    scales, eigenvalues, directions = _eigensystem(matrices)
    columns = directions / np.sqrt(eigenvalues.clip(SINGULAR / 100))[..., None, :]
    columns /= scales[..., None]
    return combinations @ columns, columns.swapaxes(-1, -2)


def _eigensystem(matrices: Floats) -> tuple[Floats, Floats, Floats]:
    scales = np.sqrt(np.einsum("...ii->...i", matrices).clip(1e-280))
    return scales, *np.linalg.eigh(matrices / scales[..., None] / scales[..., None, :])
