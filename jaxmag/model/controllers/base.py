"""What every controller is."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.model.parts.base import Part, base_class


class Signals(NamedTuple):
    """What a controller's `update` sees.

    Attributes:
        time: The time (s).
        hold: The time (s) for which the control will be held.
        x: The estimate of ⟨X⟩. For another sensor, of its signal's change per radian of precession.
        y: The estimate of ⟨Y⟩, or of another sensor's signal. Both are signed so that `x` starts
            positive.
        omega: The estimate of the field (rad/s).
        photocurrent: The latest reading (1/√s), such that photocurrent·hold is its integral. It is
            0 while the probe is off.
        limit: The coil's believed limit (rad/s), at which an integrator should stop.
        lag: One over the coil's believed bandwidth (s).
        applied: The field (rad/s) that a lagging coil is believed to give by now.

    Examples:
        They also serve to try a controller by hand:

        >>> signals = jm.Signals(time=0.0, hold=0.0, x=1e6, y=2.0, omega=5.0, photocurrent=0.0)
        >>> state, control = jm.preset("ou").control.update((), signals)
        >>> print(control)
        -7.0
    """

    time: Scalar
    hold: Scalar
    x: Scalar
    y: Scalar
    omega: Scalar
    photocurrent: Scalar
    limit: Scalar = math.inf
    lag: Scalar = 0.0
    applied: Scalar = 0.0


class Controller(Part):
    """The base of every feedback law. Subclass it, and write the law of your own.

    Define `law` for one without memory, or else `update` and `initial_state`. Its `float`
    attributes are settings under `control`. The control comes on top of a constant bias that
    cancels the Larmor frequency. The loop cuts it to the coil's believed limit, and divides it by
    the coil's believed scale.

    Attributes:
        kind: Its name in files and settings. By default it is the name of the class.

    Examples:
        >>> class Cancel(jm.Controller):
        ...     def law(self, x, y, omega, hold):
        ...         return -omega
        >>> run = {"duration": 1e-4, "trajectories": 128}
        >>> result = jm.simulate(jm.preset("ou").replace({"control": Cancel(), "run": run}))
        >>> np.allclose(result.control, -result.omega_estimate)
        True
    """

    def law(self, x: Scalar, y: Scalar, omega: Scalar, hold: Scalar) -> Scalar:
        """Give the control of a law without memory.

        Args:
            x: The estimate of ⟨X⟩, as in `Signals`.
            y: The estimate of ⟨Y⟩, as in `Signals`.
            omega: The estimate of the field (rad/s).
            hold: The time (s) for which the control will be held. A law that allows for it, so that
                it cannot overshoot, permits longer steps.

        Returns:
            The control u (rad/s).
        """
        raise ValueError(f"{type(self).__name__} must define law() or update().")

    def initial_state(self) -> Sequence[Scalar]:
        """Give the state at t = 0, for a law with memory.

        Returns:
            A tuple of scalars, by default empty.
        """
        return ()

    def update(self, state: Vector, signals: Signals) -> tuple[Sequence[Scalar], Scalar]:
        """Advance a law with memory.

        Under a continuous readout it is also called with a `hold` of 0, only to report the control.

        Args:
            state: The state now.
            signals: The estimates, the photocurrent and the time.

        Returns:
            The state `signals.hold` seconds later, and the control u (rad/s) to hold until then.
        """
        return state, self.law(signals.x, signals.y, signals.omega, signals.hold)


@base_class
class VectorController(Controller):
    """The base of a law that steers all the coils together.

    A plain `Controller` runs once for each coil, each time with a state of its own. Here `y`,
    `omega`, the control, and the `photocurrent` and `applied` of `Signals` are triples (x, y, z),
    with 0 for an axis that is not there. `y` is `x` times the angle about each axis by which the
    spin is off its working point. A control for an axis without a coil is ignored.

    Examples:
        >>> class CancelAll(jm.VectorController):
        ...     def law(self, x, y, omega, hold):
        ...         return tuple(-part for part in omega)
        >>> jm.preset("triaxial").replace({"control": CancelAll()})["control.kind"]
        'CancelAll'
    """
