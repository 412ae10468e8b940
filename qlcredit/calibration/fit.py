"""What a fit reports, and the checks that every fit by least squares shares."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy

from qlcredit.core.errors import ConvergenceError, FitWarning, warn
from qlcredit.core.types import Array
from qlcredit.core.validators import FINITE, refuse

_PULL = 1e-7  # towards the start, per typical size: it ends a drift along a flat valley


@attrs.frozen(eq=False)
class Fit:
    """A fitted process, and how well it fits. A fit that does not converge raises instead.

    Attributes:
        times, observed, fitted: The data and the model: rates and spreads, as decimals.
        standard_errors: Of the free parameters; infinite where the data say nothing.
        at_bounds, unidentified: The free parameters that were warned about.
        evaluations: How many times the model was evaluated.
    """

    process: Any
    parameters: dict[str, float]
    times: Array
    observed: Array
    fitted: Array
    standard_errors: dict[str, float] = attrs.field(factory=dict)
    at_bounds: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()
    evaluations: int = 0
    converged: bool = True

    def __attrs_post_init__(self) -> None:
        for name in self.at_bounds:
            warn(f"{name} ended at its bound, {self.parameters[name]:g}", FitWarning)
        if self.unidentified:
            names = ", ".join(self.unidentified)
            warn(f"the data do not identify {names}: other values fit about as well", FitWarning)

    @property
    def residuals(self) -> Array:
        """The model less the data."""
        return np.asarray(self.fitted - self.observed)

    @property
    def rms(self) -> float:
        """The root mean square of the residuals."""
        return float(np.sqrt(np.mean(self.residuals**2)))


class Range(NamedTuple):
    """A parameter's bounds. A standard error above ``typical`` means that it is unknown."""

    low: float
    high: float
    typical: float


class LeastSquares:
    """A bounded fit of named parameters, any of which may be held fixed."""

    def __init__(self, ranges: Mapping[str, Range], fixed: Mapping[str, float] | None) -> None:
        if fixed is not None and not (isinstance(fixed, Mapping) and set(fixed) <= set(ranges)):
            refuse("fixed", fixed, f"a dict of some of {list(ranges)}")
        self.fixed = {name: FINITE.number(name, value) for name, value in (fixed or {}).items()}
        self.free = [name for name in ranges if name not in self.fixed]
        self._low, self._high, self._typical = np.reshape([ranges[n] for n in self.free], (-1, 3)).T
        self.evaluations = 0

    def solve(
        self,
        residuals: Callable[[dict[str, float]], Array],
        start: Mapping[str, float],
        trial: bool = False,
    ) -> tuple[float, dict[str, float]]:
        """The sum of squares and the parameters. A ``trial`` is brief, and need not converge."""
        first = np.clip([start[name] for name in self.free], self._low, self._high)

        def pulled(x: Array) -> Array:
            self.evaluations += 1
            return np.asarray(
                1e4 * np.append(residuals(self._named(x)), _PULL * (x - first) / self._typical)
            )

        if not self.free:
            return 0.0, self._named(first)
        found = scipy.optimize.least_squares(
            pulled,
            first,
            bounds=(self._low, self._high),
            x_scale=self._typical,
            ftol=1e-6,
            xtol=1e-10,
            gtol=1e-10,
            max_nfev=25 if trial else 2000,
        )
        if not (trial or found.success):
            raise ConvergenceError(f"the least-squares fit did not converge: {found.message}")
        return 2 * float(found.cost), self._named(found.x)

    def diagnosis(
        self, residuals: Callable[[dict[str, float]], Array], found: Mapping[str, float]
    ) -> dict[str, Any]:
        """The fields of a ``Fit``. Quotes are taken to be good to 0.1 bp at best."""
        x = np.array([found[name] for name in self.free])
        base, steps = (
            residuals(self._named(x)),
            np.where(x > (self._low + self._high) / 2, -1e-6, 1e-6),
        )
        slopes = [
            (residuals(self._named(x + move)) - base) / step
            for move, step in zip(np.diag(steps * self._typical), steps, strict=True)
        ]
        jacobian = np.reshape(slopes, (len(x), len(base)))
        noise = max(float(np.sqrt(base @ base / max(len(base) - len(x), 1))), 1e-5)
        sizes, vectors = np.linalg.eigh(jacobian @ jacobian.T)
        errors = noise * np.sqrt(vectors**2 @ (1 / np.maximum(sizes, 1e-22)))
        edge = np.minimum(x - self._low, self._high - x) < 1e-4 * self._typical
        return {
            "standard_errors": dict(
                zip(
                    self.free,
                    np.where(errors > 1e4, np.inf, errors * self._typical).tolist(),
                    strict=True,
                )
            ),
            "at_bounds": tuple(name for name, at in zip(self.free, edge, strict=True) if at),
            "unidentified": tuple(
                n for n, e in zip(self.free, errors * ~edge, strict=True) if e > 1
            ),
            "evaluations": self.evaluations,
        }

    def _named(self, x: Array) -> dict[str, float]:
        return {**self.fixed, **dict(zip(self.free, x.tolist(), strict=True))}
