"""What every estimator is."""

from collections.abc import Sequence

import equinox as eqx

from jaxmag.core.numerics.algebra import Scalar, Vector
from jaxmag.core.settings import unset_belief
from jaxmag.model.electronics.coil import Coil
from jaxmag.model.electronics.detector import Detector
from jaxmag.model.electronics.modulation import Modulation
from jaxmag.model.fields.base import Field
from jaxmag.model.fields.ou import OrnsteinUhlenbeck
from jaxmag.model.parts.base import Part, base_class
from jaxmag.model.sensors.base import Sensor
from jaxmag.model.sensors.orientation import Orientation


class Estimator(Part):
    """The base of every estimator. Subclass it, and write the recursion of your own.

    Its state is a tuple of scalars, and its `float` attributes are settings under `filter`.

    Attributes:
        kind: Its name in files and settings. By default it is the name of the class.
        field: In its methods, the field that the filter believes in.
        sensor: Likewise the sensor, whose `responsivity` turns a signal into a photocurrent.
        readout: Likewise the detector.
        coil: Likewise the coil.

    Examples:
        An observer of ⟨Y⟩ and ω with fixed gains:

        >>> class FixedGain(jm.Estimator):
        ...     bandwidth: float = jm.setting(1e6, "natural frequency", unit="1/s", minimum=0)
        ...
        ...     def initial_state(self):
        ...         return 0.0, 0.0
        ...
        ...     def update(self, state, photocurrent, control, t, dt):
        ...         (y, omega), x = state, self.sensor.n_atoms**0.5 / 2
        ...         y = y + x * (omega + control) * dt
        ...         miss = (photocurrent / self.sensor.responsivity - y) * self.bandwidth * dt
        ...         return y + 2**0.5 * miss, omega + self.bandwidth * miss / x
        ...
        ...     def estimate(self, state):
        ...         return state[1]
        >>> run = {"duration": 1e-3, "trajectories": 128}
        >>> result = jm.simulate(jm.preset("ou").replace({"filter": FixedGain(), "run": run}))
        >>> print(f"{result.late_amse ** 0.5:.1f} rad/s")
        1.2 rad/s
    """

    field: Field = eqx.field(default_factory=lambda: unset_belief(OrnsteinUhlenbeck), kw_only=True)
    sensor: Sensor = eqx.field(default_factory=lambda: unset_belief(Orientation), kw_only=True)
    readout: Detector = eqx.field(default_factory=lambda: unset_belief(Detector), kw_only=True)
    coil: Coil = eqx.field(default_factory=lambda: unset_belief(Coil), kw_only=True)
    # The beliefs whose kind was chosen. The others have the kind of the truth.
    own_kinds: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True)

    def initial_state(self) -> Sequence[Scalar]:
        """Give the state at t = 0.

        Returns:
            A tuple of scalars.
        """
        raise ValueError(f"{type(self).__name__} must define initial_state().")

    def update(
        self, state: Vector, photocurrent: Scalar, control: Scalar, t: Scalar, dt: Scalar
    ) -> Sequence[Scalar]:
        """Take in one reading. It runs once a sample or, under a continuous readout, twice a step.

        Args:
            state: The state before the reading.
            photocurrent: Its mean (1/√s) over the reading.
            control: The mean control (rad/s) that the atoms felt meanwhile.
            t: The time (s) at the end of the reading.
            dt: The reading's length (s).

        Returns:
            The state after it.
        """
        raise ValueError(f"{type(self).__name__} must define update().")

    def coast(self, state: Vector, control: Scalar, t: Scalar, dt: Scalar) -> Sequence[Scalar]:
        """Pass a time without a reading, such as the dead time. It is optional.

        Args:
            state: The state before.
            control: The mean control (rad/s) that the atoms felt meanwhile.
            t: The time (s) at the end.
            dt: The time (s) that passes.

        Returns:
            The state after it, by default the same.
        """
        return state

    def estimate(self, state: Vector) -> Scalar:
        """Give the estimate of the field.

        Args:
            state: A tuple of scalars.

        Returns:
            ω̃ (rad/s), as a deviation from the believed Larmor frequency.
        """
        raise ValueError(f"{type(self).__name__} must define estimate().")

    def variance(self, state: Vector) -> Scalar | None:
        """Give the variance that it claims for its estimate. It is optional.

        Args:
            state: A tuple of scalars.

        Returns:
            The variance (rad²/s²). With None, results lack `filter_variance` and `error_ratio`.
        """
        return None

    def estimate_signal(self, state: Vector) -> Scalar:
        """Give its estimate of the probe's signal, which a controller gets as `y`. It is optional.

        Args:
            state: A tuple of scalars.

        Returns:
            One scalar on the scale of the sensor's signal, by default 0.
        """
        return 0.0


@base_class
class VectorEstimator(Estimator):
    """The base of an estimator of several components, or from several probes.

    It is an `Estimator` in which the `photocurrent` and the `control` of `update` and `coast`, and
    what `estimate` and `variance` give, are triples (x, y, z). A probe or a coil that is not there
    has 0. Of the estimates, those count along which the believed field has a state.

    Attributes:
        modulation: In its methods, the known fields, as in `self.modulation.z.frequency`.

    Examples:
        Two probes, and for each an observer with one gain:

        >>> class TwoAxes(jm.VectorEstimator):
        ...     gain: float = 1e3
        ...
        ...     def initial_state(self):
        ...         return 0.0, 0.0
        ...
        ...     def update(self, state, photocurrent, control, t, dt):
        ...         step = self.gain * dt / (self.sensor.responsivity * 80)
        ...         return state[0] - step * photocurrent[2], state[1] + step * photocurrent[1]
        ...
        ...     def estimate(self, state):
        ...         return 0.0, state[0], state[1]
        >>> field = {"kind": "vector", "y.kind": "ou", "z.kind": "ou"}
        >>> changes = {"filter": TwoAxes(), "field": field, "sensor.probes": "yz"}
        >>> jm.preset("pumped").replace(changes)["filter.gain"]
        1000.0
    """

    modulation: Modulation = eqx.field(default_factory=Modulation, kw_only=True)
