"""What a move tells the time averages, and a linearisation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmag.core.numerics import algebra
from jaxmag.core.numerics.algebra import Batched, Scalar
from jaxmag.core.numerics.fusion import fusion_barrier
from jaxmag.model.axes import Components, scaled
from jaxmag.model.fields.hooks import omega_gradients, signal_part

from .averages import Averages
from .closed_loop import Loop
from .state import Trajectory, measure_errors
from .timing.stages import Segment, Stage


class Report(NamedTuple):
    """`errors` hold at `time`, and count by `share`; `spread` is what they miss of the variance.

    In the `span` seconds from `start` the coils turned the atoms by `turns`, and a continuous
    estimate was off by `mean_error`.
    """

    errors: Averages | None = None
    time: Scalar = 0.0
    share: Scalar = 0.0
    spread: Batched = 0.0
    turns: Components | None = None
    start: Scalar = 0.0
    span: Scalar = 0.0
    mean_error: Batched = None


def report_step_end(
    loop: Loop,
    segment: Segment,
    stage: Stage,
    before: Trajectory,
    after: Trajectory,
    mean_error: Batched,
) -> Report:
    """The errors at the end of a step, if one falls in the precession from `before` to `after`.

    Only there are they of fourth order. Within a segment that is halfway through a precession,
    so they are interpolated: the error by Simpson's rule, which leaves out some of its diffusion.
    """
    is_first = stage.number == 0
    is_last = stage.number == 2 * segment.steps
    lies_within_a_step = stage.number % 2
    weight = segment.weight.of_step_end(stage.number // 2, segment.steps, segment.dt)

    # How far into the precession the step ends; and 1 if that is its middle, or else 0.
    fraction = jnp.where(is_first, 0, jnp.where(is_last, 1, 0.5))
    fraction = fusion_barrier(jnp.asarray(fraction, loop.dtype))
    halfway = fusion_barrier(jnp.asarray(jnp.logical_not(is_first | is_last), loop.dtype))

    early = measure_errors(loop, before, stage.t)
    late = measure_errors(loop, after, stage.probe.t)
    errors = jax.tree.map(lambda a, b: a + fraction * (b - a), early, late)
    # Simpson's rule, mean = (early + 4·middle + late)/6, solved for the middle.
    error = fusion_barrier(errors.amse + 1.5 * halfway * (mean_error - errors.amse))

    # Given its ends and its mean, a random walk's middle still has the variance q·span/16.
    signal = signal_part(loop.field)
    noise = algebra.diagonal(signal.noise())
    gradients = omega_gradients(signal, after.field)
    diffusion = {axis: algebra.quadratic_form(noise, slopes) for axis, slopes in gradients.items()}
    return Report(
        errors=errors._replace(amse=error),
        time=stage.t + fraction * stage.span,
        share=jnp.where(lies_within_a_step, 0, weight),
        spread=loop.over_components(scaled(diffusion, halfway * stage.span / 16)),
        mean_error=mean_error,
    )
