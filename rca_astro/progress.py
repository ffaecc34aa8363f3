"""Progress bars, shown on a terminal only."""

import multiprocessing
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(items: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """Yield `items`, with a bar on standard error once the work has taken a second."""
    if multiprocessing.parent_process() is not None:  # a worker would draw over its parent's bar
        return items
    return tqdm(items, desc=label, total=total, disable=None, leave=False, delay=1)
