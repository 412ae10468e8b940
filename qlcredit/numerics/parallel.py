"""Work split into blocks, on threads. NumPy releases the interpreter lock inside each call."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from qlcredit.core.types import Array, Numbers, plain

_T = TypeVar("_T")
_BLOCK = 16_384  # a formula's temporaries then stay in the second-level cache


def available_threads() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def in_order(work: Callable[[int], _T], count: int, threads: int | None = None) -> Iterator[_T]:
    """``work(0)``, ``work(1)``, ... with few in flight, so that an interrupt stops it promptly."""
    threads = min(threads or available_threads(), count)
    if threads <= 1:
        yield from map(work, range(count))
        return
    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[_T]] = deque()
    try:
        for index in range(count):
            pending.append(pool.submit(work, index))
            if len(pending) >= 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def elementwise(formula: Callable[..., Numbers], *arguments: Numbers) -> Numbers:
    """``formula(*arguments)`` under broadcasting, in cache-sized blocks on all cores.

    The formula may overflow or divide by zero in a branch that it then discards.
    """
    shape = np.broadcast_shapes(*(x.shape for x in arguments if isinstance(x, np.ndarray)))
    if not shape:
        with np.errstate(all="ignore"):
            return plain(formula(*map(np.float64, arguments)))
    flat: list[Numbers] = [
        np.broadcast_to(x, shape).ravel() if np.ndim(x) else np.float64(x) for x in arguments
    ]
    out: Array = np.empty(shape).ravel()
    blocks = -(-out.size // _BLOCK)
    shares = min(available_threads(), blocks)

    def fill(share: int) -> None:
        with np.errstate(all="ignore"):
            for block in range(share * blocks // shares, (share + 1) * blocks // shares):
                part = slice(block * _BLOCK, (block + 1) * _BLOCK)
                out[part] = formula(*(x[part] if x.ndim else x for x in flat))

    deque(in_order(fill, shares), maxlen=0)
    return out.reshape(shape)
