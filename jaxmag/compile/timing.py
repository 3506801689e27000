"""The time that a command spends on compiling."""

import contextlib
import time
from collections.abc import Iterator

import jax

_spans: list[tuple[float, float]] = []


def start_timing() -> None:
    def note(event: str, start_time: float, end_time: float, **details: object) -> None:
        if "/compile/" in event:
            _spans.append((start_time, end_time))

    if not _spans:
        jax.monitoring.register_event_time_span_listener(note)
    _spans[:] = [(0.0, 0.0)]  # a list that is not empty shows that timing is on


@contextlib.contextmanager
def timed() -> Iterator[None]:
    began = time.time()
    try:
        yield
    finally:
        if _spans:
            _spans.append((began, time.time()))


def seconds_spent() -> float:
    """The time spent tracing, compiling and loading compiled code. Spans may nest."""
    total = 0.0
    counted_until = 0.0
    for start, end in sorted(_spans):
        total += max(end - max(start, counted_until), 0)
        counted_until = max(counted_until, end)
    return total
