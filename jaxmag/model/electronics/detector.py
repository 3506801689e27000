"""The photodetector and its amplifier."""

import math

import equinox as eqx

from jaxmag.core.numerics.algebra import Scalar
from jaxmag.core.numerics.elementary import safe_sqrt
from jaxmag.core.numerics.power_law import expand_power_law
from jaxmag.core.rules import BOUND, NON_NEGATIVE, POSITIVE, count
from jaxmag.core.settings import declare, unless

from .block import Pole, StateSpace

# The outermost poles of the 1/f noise lie outside its band, so that it follows 1/f to the ends.
_SLOWEST = 1 / 3  # over the lower end of the band
_FASTEST = 20.0  # over the corner


class Detector(eqx.Module):
    """The photocurrent y passes a low-pass, and then picks up white noise, 1/f noise and hum."""

    bandwidth: float | None = declare(
        None, BOUND, "corner of the detector's first-order low-pass; unset: instant", "rad/s"
    )
    noise: float = declare(
        0.0, NON_NEGATIVE, "power density of the electronic noise, over that of the shot noise"
    )
    flicker_corner: float = declare(
        0.0, NON_NEGATIVE, "frequency at which the 1/f noise equals the shot noise", "rad/s"
    )
    flicker_decades: int = declare(
        4, count(1, 8), "decades below its corner over which that noise goes as 1/f", static=True
    )
    hum: float = declare(
        0.0, NON_NEGATIVE, "rms of the hum at the mains frequency, in the photocurrent", "1/√s"
    )
    mains: float = declare(100 * math.pi, POSITIVE, "frequency of the mains", "rad/s")
    hum_harmonics: int = declare(
        3, count(1, 16), "number of lines in the hum; the k-th has the rms hum/k", static=True
    )
    hum_linewidth: float = declare(
        0.0, NON_NEGATIVE, "half-width of the first line; the k-th is k² times as wide", "1/s"
    )

    def as_block(self, shot: Scalar, coherent: Scalar, *, sampled: bool) -> StateSpace | None:
        """The block, unless the detector is ideal.

        `shot` is the shot noise's density, and `coherent` what it would be without squeezed light,
        which does nothing for the electronics.
        """
        bandwidth = unless(self.bandwidth, math.inf)
        noise = unless(self.noise, 0)
        poles = (*self._flicker_poles(coherent), *self._hum_poles())
        if bandwidth is None and noise is None and not poles:
            return None
        # A continuous readout sees each moment of the output, not only its mean over a stage.
        ripples = sampled and bandwidth is not None
        return StateSpace(
            bandwidth=bandwidth,
            poles=poles,
            white=None if noise is None else noise * coherent,
            input_noise=shot if ripples else None,
        )

    def _flicker_poles(self, shot: Scalar) -> list[Pole]:
        corner = unless(self.flicker_corner, 0)
        if corner is None:
            return []
        slowest = _SLOWEST * 10.0**-self.flicker_decades
        rates, densities = expand_power_law(1.0, slowest, _FASTEST, self.flicker_decades + 3)
        poles = []
        for rate, density in zip(rates, densities, strict=True):  # in units of the corner
            variance = density / (2 * rate) * shot * corner
            pole = Pole(
                rate=rate * corner,
                frequency=None,
                density=2 * rate * corner * variance,
                std=safe_sqrt(variance),
                source="flicker",
            )
            poles.append(pole)
        return poles

    def _hum_poles(self) -> list[Pole]:
        hum = unless(self.hum, 0)
        if hum is None:
            return []
        width = unless(self.hum_linewidth, 0)
        return [
            Pole(
                rate=None if width is None else k * k * width,
                frequency=k * self.mains,
                density=None if width is None else 2 * width * hum * hum,
                std=hum / k,
                source="hum",
            )
            for k in range(1, self.hum_harmonics + 1)
        ]

    def warnings(self, section: str) -> list[str]:
        if unless(self.hum, 0) is None or self.mains not in (50, 60):
            return []
        return [
            f"{section}.mains = {self.mains:g} is in rad/s, like every rate. For {self.mains:g} "
            f"Hz, set it to {2 * math.pi * self.mains:.7g}."
        ]
