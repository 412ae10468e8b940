"""Fields that several processes declare alike."""

from qlcredit.core.validators import FRACTION, PROPER_FRACTION, checked

SHARE = checked(FRACTION.numbers)
PROPER_SHARE = checked(PROPER_FRACTION.numbers)
