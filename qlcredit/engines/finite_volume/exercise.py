"""Dates on which the holder or the issuer of a claim may end it."""

from collections.abc import Callable

import attrs
import numpy as np

from qlcredit.core.types import Array
from qlcredit.instruments.claim import Claim

_BISECTIONS = 40  # of one cell: to the rounding of a position


def with_event_dates(claim: Claim) -> Claim:
    """A hurdle of zero never binds, and has the march treat the date as one that leaves kinks."""
    if not claim.events:
        return claim
    dates = dict.fromkeys((event.start for event in claim.events), 0.0)
    return attrs.evolve(claim, hurdles=dates | claim.hurdles)


def exercised(claim: Claim, time: float, assets: Array, held: Array) -> tuple[Array, Array]:
    """The claim's value once both parties have chosen, and which event ends it; 0 for none.

    ``held`` is its value if it goes on. Both values leave out the assets that are held on top.
    """
    value, choice = held, np.zeros(held.shape, dtype=int)
    events = [event for event in claim.events if event.start == time]
    for number, event in enumerate(sorted(events, key=lambda event: event.party == "holder"), 1):
        proceeds = event.proceeds(time, assets) - claim.assets * assets
        acts = proceeds > value if event.party == "holder" else proceeds < value
        acts &= assets >= (event.trigger or 0.0)
        value, choice = np.where(acts, proceeds, value), np.where(acts, number, choice)
    return value, choice


def changes_of_choice(choice: Callable[[Array], Array], cells: int) -> Array:
    """The fractional indices at which the choice changes."""
    at_cells = choice(np.arange(cells, dtype=float))
    low = np.flatnonzero(np.diff(at_cells))
    before, position, width = at_cells[low], low.astype(float), 1.0
    for _ in range(_BISECTIONS if len(low) else 0):
        width /= 2
        position += width * (choice(position + width) == before)
    return position
