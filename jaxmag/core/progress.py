"""Progress, shown from the host in a terminal or a notebook."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator

import numpy as np

from .messages import quote


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextlib.contextmanager
def passes_bar(total: int, unit: str, show: bool | None) -> Iterator[Callable[[float], None]]:
    """The same for a search, which makes an unknown number of passes. It starts again with each."""
    with contextlib.ExitStack() as stack:
        passes = done = 0
        report = None

        def advance(amount: float) -> None:
            nonlocal passes, done, report
            if report is None or done >= total:
                stack.close()
                passes += 1
                done = 0
                report = stack.enter_context(progress_bar(total, f"{unit} of pass {passes}", show))
            done += amount
            report(amount)

        advance(0)
        yield advance


@contextlib.contextmanager
def progress_bar(
    total: int, unit: str, show: bool | None, done: int = 0
) -> Iterator[Callable[[float], None]]:
    """Yield a function that any thread may tell how much more is done.

    With `show` unset, the bar appears where a person watches: a terminal or a notebook.
    """
    if not isinstance(show, int | np.bool_ | None):
        raise ValueError(f"progress = {quote(show)} is not allowed: it must be True or False.")
    if show is None:
        show = sys.stderr.isatty() or _in_notebook()
    if not show:
        yield lambda amount: None
        return
    from tqdm.auto import tqdm

    layout = "{percentage:3.0f}% |{bar}| {n:.0f}/{total} {unit} [{elapsed}<{remaining}]"
    lock = threading.Lock()
    with tqdm(total=total, initial=done, unit=unit, bar_format=layout, leave=False) as bar:

        def report(amount: float) -> None:
            with lock:
                bar.update(min(amount, total - bar.n))

        yield report
