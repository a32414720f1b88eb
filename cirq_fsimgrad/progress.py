"""A progress bar that appears only once a run has proved long."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator

import tqdm

DELAY = 2.0
"""Seconds before a bar appears."""

Progress = Callable[[int], "contextlib.AbstractContextManager[tqdm.tqdm]"]
"""Opens a bar for a given number of items."""


@contextlib.contextmanager
def progress_bar(label: str, unit: str, total: int | None, *, shown: bool) -> Iterator[tqdm.tqdm]:
    """A bar whose clock runs even while nothing arrives, as when one job waits in a queue."""
    done = threading.Event()
    with tqdm.tqdm(
        desc=label,
        total=total,
        unit=unit,
        leave=False,
        delay=DELAY,
        miniters=0,
        smoothing=0,
        disable=not shown,
    ) as bar:

        def tick() -> None:
            while not done.wait(0.5):
                bar.update(0)

        if shown:
            threading.Thread(target=tick, daemon=True).start()
        try:
            yield bar
        finally:
            done.set()
