"""A progress bar for long work."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.util import find_spec

_SHOWING: ContextVar[bool] = ContextVar("showing", default=False)
_DELAY_SECONDS = 1.0


@contextmanager
def progress(total: int, description: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar.

    The bar appears after a second, only on a terminal, only with tqdm installed, and only for
    the outermost piece of work.
    """
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if _SHOWING.get() or not on_terminal or find_spec("tqdm") is None:
        yield lambda done: None
        return
    from tqdm import tqdm

    token = _SHOWING.set(True)
    try:
        with tqdm(total=total, desc=description, delay=_DELAY_SECONDS, leave=False) as bar:
            yield bar.update
    finally:
        _SHOWING.reset(token)
