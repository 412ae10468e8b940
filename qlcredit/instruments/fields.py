"""The checks that contracts share, by the kind of term."""

from qlcredit.core.validators import NON_NEGATIVE, POSITIVE, checked
from qlcredit.market.dates import check_maturity

AMOUNTS = checked(POSITIVE.numbers)
AMOUNTS_OR_ZERO = checked(NON_NEGATIVE.numbers)
MATURITIES = checked(check_maturity)
