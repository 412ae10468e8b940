"""Exponential time steps for ``u' = A u + b(t)`` with a tridiagonal ``A``.

With ``b`` a polynomial, a step of length one is ``exp(A) u + sum_k phi_{k+1}(A) b^(k)(0)``.
A matrix is given as three bands of equal length: below, on and above the diagonal.
"""

import math
from functools import cache

import numpy as np
from scipy.linalg import expm, hankel
from scipy.linalg.lapack import dgttrf, dgttrs, zgtsv

from qlcredit.core.errors import ConvergenceError
from qlcredit.core.types import Array


def _pade_poles(top: int, bottom: int) -> tuple[Array, Array]:
    """Poles in the upper half plane, and doubled residues, of a Pade approximant of exp."""

    def polynomial(degree: int, sign: int) -> np.polynomial.Polynomial:
        terms = range(degree + 1)
        return np.polynomial.Polynomial(
            [sign**k * math.comb(degree, k) / math.perm(top + bottom, k) for k in terms]
        )

    numerator, denominator = polynomial(top, 1), polynomial(bottom, -1)
    poles = denominator.roots()
    poles = poles[poles.imag > 0]
    poles = poles - denominator(poles) / denominator.deriv()(poles)
    residues = 2 * numerator(poles) / denominator.deriv()(poles)
    return poles, residues / -(residues / poles).real.sum()


# The (4, 6) approximant has order 10 and is L-stable, so it takes stiffness and convection alike.
POLES, RESIDUES = _pade_poles(4, 6)


@cache
def minimax_poles() -> tuple[Array, Array]:
    """Poles and doubled residues of a near-best approximant of exp on the whole negative axis.

    Its degree is 14 and its error under 1e-12, so pure diffusion needs one step, however stiff.
    The poles are Caratheodory and Fejer's, as Trefethen, Weideman and Schmelzer apply them.
    """
    degree, terms = 14, 75  # later Chebyshev coefficients are below rounding
    stretch = 9.0  # of the map from [-1, 1] to the axis; it makes those coefficients fall fastest
    angles = np.pi * (np.arange(4 * terms) + 0.5) / (4 * terms)
    axis = -stretch * np.tan(angles / 2) ** 2
    chebyshev = np.cos(np.arange(1, terms + 1)[:, None] * angles) @ np.exp(axis)
    roots = np.roots(np.linalg.svd(hankel(chebyshev))[2][degree])
    outer = roots[np.argsort(np.abs(roots))[-degree:]]
    poles = stretch * ((outer - 1) / (outer + 1)) ** 2
    poles = poles[poles.imag > 0]
    fractions = 1 / (axis[:, None] - poles)
    fit = np.linalg.lstsq(np.hstack([fractions.real, -fractions.imag]), np.exp(axis), rcond=0)[0]
    residues = fit[: len(poles)] + 1j * fit[len(poles) :]
    return poles, residues / -(residues / poles).real.sum()


def pade_forcing(derivatives: Array) -> Array:
    """Each pole's share of a forcing, from its derivatives at the step's start (last axis).

    ``phi_k(z)`` has the poles of the exponential, with residues divided by ``pole**k``: a forcing
    costs no further solve.
    """
    return np.asarray(derivatives @ POLES ** -np.arange(1, derivatives.shape[-1] + 1)[:, None])


def pade_bands(bands: Array, poles: Array = POLES) -> Array:
    """From bands (3, steps, size) to those of ``A - pole``, the poles' end to end."""
    shifted = np.empty((*bands.shape[:2], len(poles), bands.shape[2]), dtype=complex)
    shifted[...] = bands[:, :, None]
    shifted[1] -= poles[:, None]
    return shifted.reshape(*bands.shape[:2], -1)


def pade_step(bands: Array, sides: Array, residues: Array = RESIDUES) -> Array:
    """One step. ``sides`` is (columns, poles, size): the state plus each pole's forcing.

    The first entry below and the last above the diagonal must be zero. Both arguments are spent.
    """
    flat = sides.reshape(len(sides), -1).T
    *_, solved, failed = zgtsv(bands[0, 1:], bands[1], bands[2, :-1], flat, 1, 1, 1, 1)
    if failed:
        raise ConvergenceError("a time step met a singular matrix: use more steps")
    return np.asarray((residues @ solved.T.reshape(sides.shape)).real)


def krylov_step(
    bands: Array, state: Array, forcing: Array, dimension: int, tolerance: float
) -> Array:
    """One step by Arnoldi's method, with ``forcing`` holding the derivatives (order, size).

    The subspace is built on ``(I - A/10)^-1``, so that its size does not grow with the grid's.
    It is extended ``dimension`` vectors at a time until the answer changes by under ``tolerance``.
    """
    shift, size, order = 0.1, len(state), len(forcing)
    factors = dgttrf(-shift * bands[0, 1:], 1 - shift * bands[1], -shift * bands[2, :-1])[:5]
    norm = float(np.linalg.norm(state) + np.linalg.norm(forcing))
    if norm == 0:
        return state
    # The polynomial in time rides along as further unknowns: 1, t, t^2/2, ...
    clock = np.linalg.inv(np.eye(order) - shift * np.eye(order, k=-1))
    start = np.concatenate([state / norm, np.eye(order)[0]])
    length = np.linalg.norm(start)
    most = min(size + order, max(12 * dimension, 120))
    basis, hessenberg = np.zeros((most + 1, size + order)), np.zeros((most + 1, most))
    basis[0] = start / length

    def answer(m: int) -> Array:
        projected = (np.eye(m) - np.linalg.inv(hessenberg[:m, :m])) / shift
        return np.asarray(length * expm(projected)[:, 0] @ basis[:m, :size])

    for j in range(most):
        ticks = clock @ basis[j, size:]
        solved = dgttrs(*factors, basis[j, :size] + shift * ticks @ forcing / norm)[0]
        vector = np.concatenate([solved, ticks])
        for _ in range(2):
            overlap = basis[: j + 1] @ vector
            vector -= overlap @ basis[: j + 1]
            hessenberg[: j + 1, j] += overlap
        hessenberg[j + 1, j] = np.linalg.norm(vector)
        if hessenberg[j + 1, j] < 1e-13:
            return norm * answer(j + 1)
        basis[j + 1] = vector / hessenberg[j + 1, j]
        if (j + 1) % dimension == 0:
            with np.errstate(all="ignore"):
                result = answer(j + 1)
                if np.linalg.norm(result - answer(j)) < tolerance:
                    return norm * result
    raise ConvergenceError(f"the Krylov step did not converge in {most} vectors: use more steps")
