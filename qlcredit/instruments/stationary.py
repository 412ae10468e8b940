"""Debt that is never paid down for good, so that shareholders choose when to default."""

import math
from typing import Any

import attrs
import numpy as np

from qlcredit.core import live
from qlcredit.core.types import Maturity, Numbers
from qlcredit.core.validators import (
    NON_NEGATIVE,
    POSITIVE,
    Bounds,
    at_index,
    by_value,
    checked,
    instance,
    optional,
    refuse,
)
from qlcredit.instruments.debt import Debt, FaceAndMaturity
from qlcredit.instruments.shapes import match_terms
from qlcredit.market.dates import check_maturity, in_years, years_to_maturity

_AMOUNT = checked(POSITIVE.numbers)
_UPPER_RATIO = Bounds("above 1, and finite", 1, open_low=True)


@attrs.frozen(slots=False)
class PerpetualBond(Debt):
    """Pays ``coupon`` in cash a year, until shareholders choose to default. It may be an array."""

    _broadcasts = True

    coupon: Numbers = attrs.field(validator=_AMOUNT, eq=by_value)

    def horizon(self) -> float:
        return math.inf


@attrs.frozen(slots=False)
class RolloverDebt(FaceAndMaturity):
    """Bonds with all maturities up to ``maturity``, each replaced by a new one when it is repaid.

    ``face`` and ``coupon``, which is cash a year, are totals over all the bonds outstanding.
    """

    face: Numbers = attrs.field(validator=_AMOUNT, eq=by_value)
    coupon: Numbers = attrs.field(validator=checked(NON_NEGATIVE.numbers), eq=by_value)
    maturity: Maturity = attrs.field(validator=checked(check_maturity), eq=by_value)

    def issue(self, maturity: Maturity = None) -> "RolloverIssue":
        """The bonds with this much time left; by default those being issued now."""
        return RolloverIssue(self, self.maturity if maturity is None else maturity)


@attrs.frozen(slots=False)
class RolloverIssue(Debt):
    """One year's issuance of a ``RolloverDebt``, with ``maturity`` left to run.

    Its face, its coupon and its share of the assets in default are the whole debt's, divided by
    the years of the whole debt's maturity.
    """

    _broadcasts = True

    debt: RolloverDebt = attrs.field(validator=checked(instance(RolloverDebt)))
    maturity: Maturity = attrs.field(validator=checked(check_maturity), eq=by_value)

    def __attrs_post_init__(self) -> None:
        match_terms(self)
        _require(
            self.horizon() <= self.debt.horizon(), "maturity", self.horizon(), "the debt's or less"
        )

    def horizon(self) -> Numbers:
        return years_to_maturity(self.maturity)

    def face_amount(self) -> Numbers:
        return self.debt.face / self.debt.horizon()


@attrs.frozen(slots=False)
class RecapitalizableDebt(Debt):
    """Perpetual debt that is called at par, and reissued, when assets over face leave a range.

    Args:
        upper_ratio: The firm calls the debt, to issue more, when its assets reach this multiple
            of the face.
        lower_ratio: Below 1 the firm defaults there; from 1 up it calls the debt, to issue less.
            By default it is where shareholders choose to give up.
    """

    _broadcasts = True

    face: Numbers = attrs.field(validator=_AMOUNT, eq=by_value)
    coupon_rate: Numbers = attrs.field(
        validator=checked(attrs.evolve(POSITIVE, usual=1).numbers), eq=by_value
    )
    upper_ratio: Numbers = attrs.field(validator=checked(_UPPER_RATIO.numbers), eq=by_value)
    lower_ratio: Numbers = attrs.field(
        default=None, validator=checked(optional(POSITIVE.numbers)), eq=by_value
    )

    def __attrs_post_init__(self) -> None:
        match_terms(self)
        if self.lower_ratio is not None:
            _require(
                self.lower_ratio < self.upper_ratio,
                "lower_ratio",
                self.lower_ratio,
                "below upper_ratio",
            )

    def horizon(self) -> float:
        return math.inf

    def face_amount(self) -> Numbers:
        return self.face


@live.snapshot.register(RolloverIssue)
def _(issue: RolloverIssue, horizon: float) -> Any:
    return in_years(issue, "maturity", horizon)


def _require(holds: Any, name: str, value: Numbers, allowed: str) -> None:
    if not np.all(holds):
        index, where = at_index(~np.asarray(holds))
        refuse(name, np.broadcast_to(value, np.shape(holds))[index], allowed, where)
