"""From slopes to commands: the minimum-variance estimate under a Kolmogorov prior.

With D the interaction matrix and C the prior covariance of the commands, ``R = C Dᵀ (D C Dᵀ + α I)⁻¹``. The
prior has no piston, so no command has any. Waffle is rare in turbulence and nearly unseen by the sensor, so
it is the first mode that α damps.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

# A mode whose slopes have less than this share of the best-seen mode's variance is rounding error.
_UNSEEN = 1e-12


@dataclass(frozen=True, eq=False)
class Modes:
    """The basis in which the loop falls apart into scalar loops, whatever the regularisation."""

    commands: Array
    """(actuators, modes). A mode's commands give exactly its `slopes`."""
    slopes: Array
    """(lit slopes, modes), orthonormal."""
    variances: Array
    """The prior variance of each mode's slopes, over the mean prior variance of a slope."""

    @classmethod
    def of(cls, interaction: Array, distances: Array, influence: Array) -> Self:
        """From D, the distances between actuators, and each one's phase at each of the others."""
        structure = distances ** (5 / 3)
        structure -= structure.mean(axis=0)
        structure -= structure.mean(axis=1, keepdims=True)
        variances, shapes = np.linalg.eigh(-structure / 2)
        # The smallest eigenvalue is piston's zero.
        root = np.linalg.solve(influence, shapes[:, 1:] * np.sqrt(variances[1:]))
        left, singular, right = np.linalg.svd(interaction @ root, full_matrices=False)
        seen = singular**2 > _UNSEEN * singular[0] ** 2
        return cls(
            root @ right[seen].T / singular[seen],
            np.ascontiguousarray(left[:, seen]),
            singular[seen] ** 2 * len(interaction) / np.sum(singular**2),
        )

    def shares(self, regularization: float) -> Array:
        """How much of each mode the reconstructor lets through: the eigenvalues of R D."""
        return self.variances / (self.variances + regularization)

    def reconstructor(self, regularization: float) -> Array:
        """R, as (actuators, lit slopes)."""
        return (self.commands * self.shares(regularization)) @ self.slopes.T
