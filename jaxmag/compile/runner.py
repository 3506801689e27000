"""The choice between the native kernel and XLA."""

from collections.abc import Callable
from typing import NamedTuple

from jaxmag.core.context import is_debugged, list_devices
from jaxmag.core.messages import warn
from jaxmag.core.rules import check_value, choice

from .kernel import Kernel


class Backend(NamedTuple):
    """`obstacle` says why a job that wanted the native kernel runs on XLA."""

    name: str = "xla"
    obstacle: str = ""

    @property
    def attrs(self) -> dict[str, str]:
        return {"backend": self.name} | ({"backend_note": self.obstacle} if self.obstacle else {})


def check_backend(wanted: object) -> str:
    return check_value("backend", wanted, choice("auto", "native", "xla"))


def allows_native() -> bool:
    """Several CPU devices are the user's own doing, and chunks then go to them."""
    return [device.platform for device in list_devices()] == ["cpu"] and not is_debugged()


def choose_backend(wanted: str, repays: bool, find: Callable[[], Kernel | str]) -> Backend:
    """`repays` says whether the job is large enough to be worth a compilation of its own."""
    if wanted == "xla" or (wanted == "auto" and not (repays and allows_native())):
        return Backend()
    if isinstance(found := find(), Kernel):
        return Backend("native")
    if wanted == "native":
        warn(f"The job runs on XLA, since {found}. That costs only time.")
    return Backend("xla", found)
