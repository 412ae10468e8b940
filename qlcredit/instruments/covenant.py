"""A barrier written into a bond."""

import attrs
import numpy as np

from qlcredit.core.types import Numbers
from qlcredit.core.validators import (
    NON_NEGATIVE,
    RATE,
    align_fields,
    by_value,
    checked,
    common_shape,
)


@attrs.frozen
class SafetyCovenant:
    """The firm defaults as soon as its assets fall to ``level * exp(growth * t)``."""

    _broadcasts = True

    level: Numbers = attrs.field(validator=checked(NON_NEGATIVE.numbers), eq=by_value)
    growth: Numbers = attrs.field(default=0.0, validator=checked(RATE.numbers), eq=by_value)

    def __attrs_post_init__(self) -> None:
        align_fields(self)
        common_shape(level=self.level, growth=self.growth)

    def barrier(self, time: Numbers) -> Numbers:
        """The barrier ``time`` years from now."""
        return self.level * np.exp(self.growth * time)
