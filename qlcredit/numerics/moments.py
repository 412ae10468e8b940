"""Sample means and covariances, merged block by block, and control variates."""

import attrs
import numpy as np
from scipy.special import ndtr

from qlcredit.core.types import Array
from qlcredit.numerics.special import normal_density

_KNOTS = np.array([0.0, 1.0, 2.0, 0.5, 1.5, 2.5])
_HINGE_MEANS = 2 * (normal_density(_KNOTS) - _KNOTS * ndtr(-_KNOTS))
_SAMPLES_PER_CONTROL = 500


@attrs.frozen(eq=False)
class Moments:
    """The count, means and centred cross products of several variables."""

    count: int
    mean: Array
    products: Array

    @staticmethod
    def of(rows: Array) -> "Moments":
        mean = rows.mean(axis=1)
        centred = rows - mean[:, None]
        # einsum, not BLAS, whose sums depend on its number of threads
        return Moments(rows.shape[1], mean, np.einsum("in,jn->ij", centred, centred))

    def __add__(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        between = np.outer(gap, gap) * (self.count * other.count / count)
        mean = self.mean + gap * (other.count / count)
        return Moments(count, mean, self.products + other.products + between)

    def controlled(self, outputs: int) -> tuple[Array, Array]:
        """Means of the first ``outputs`` variables, and the covariance of those means.

        The other variables have a true mean of zero, and are regressed out. A small sample uses
        only the first few, since fitting many would flatter its error.
        """
        used = min(len(self.mean) - outputs, self.count // _SAMPLES_PER_CONTROL)
        y, x = slice(0, outputs), slice(outputs, outputs + used)
        scale = np.sqrt(np.diag(self.products)[x])[:, None]
        scale = np.where(scale > 0, scale, 1.0)
        normal = self.products[x, x] / scale / scale.T
        slopes = np.linalg.lstsq(normal, self.products[x, y] / scale, rcond=1e-11)[0] / scale
        residual = self.products[y, y] - self.products[y, x] @ slopes
        degrees = max(self.count - used - 1, 1)
        return self.mean[y] - self.mean[x] @ slopes, residual / (degrees * self.count)


def hinge_controls(normal: Array) -> Array:
    """Zero-mean functions of a standard normal that span its even piecewise-linear functions."""
    return np.asarray(np.maximum(np.abs(normal) - _KNOTS[:, None], 0) - _HINGE_MEANS[:, None])
