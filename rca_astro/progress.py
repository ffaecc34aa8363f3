"""Progress bars, shown on a terminal only."""

import multiprocessing
import sys
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """Yield `items`, with a bar on standard error once the work has taken a second."""
    is_worker = multiprocessing.parent_process() is not None  # it would draw over its parent's bar
    if is_worker or not getattr(sys.stderr, "isatty", bool)():
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, leave=False, delay=1)
