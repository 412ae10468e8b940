"""What the strategies are built from."""

import math
from typing import Any

from hypothesis import strategies as st

Strategy = st.SearchStrategy


def between(low: float, high: float) -> Strategy[float]:
    """To six digits: Hypothesis is fond of 1e-300, which is nobody's rate."""
    return st.floats(low, high).map(lambda x: round(x, 6))


def log_between(low: float, high: float) -> Strategy[float]:
    return st.floats(math.log(low), math.log(high)).map(math.exp)


def builds(kind: Any, defaults: dict[str, Any], overrides: dict[str, Any]) -> Strategy[Any]:
    """An override is a strategy, or a plain value."""
    fields = {**defaults, **overrides}
    return st.builds(
        kind, **{n: x if isinstance(x, Strategy) else st.just(x) for n, x in fields.items()}
    )
