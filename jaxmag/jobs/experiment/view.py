"""An experiment for people to read: its derived scales, and its table in a notebook."""

import html
import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxmag.core.context import compute_in_double
from jaxmag.core.messages import quote
from jaxmag.loop.linear.frequency import premises, sensitivity
from jaxmag.loop.linear.tangent import TooManyCoordinates
from jaxmag.loop.timing.clocks import NoSteadyState
from jaxmag.loop.timing.rates import loop_rates
from jaxmag.model.fields.hooks import limit_parameters
from jaxmag.model.fields.limits import steady_limit
from jaxmag.model.model import Model, resolve
from jaxmag.model.sensors.cells.summary import describe_cell
from jaxmag.model.sensors.hooks import limit_dephasing, relaxation_summary
from jaxmag.model.settings.sections import Sections
from jaxmag.model.settings.toml import section_entries, shown_sections
from jaxmag.model.units import units_of

_NEARLY_BEST = 1.01  # a sensitivity within this factor of the best one counts as the same


def describe_scales(experiment: Sections) -> dict[str, str]:
    return dict(scales_in_turn(experiment))


def scales_in_turn(experiment: Sections) -> Iterator[tuple[str, str]]:
    """Those of the spectrum come last, since it may compile for a while."""
    model = resolve(experiment)
    sensor = model.truth.sensor
    if model.vapour:
        yield from describe_cell(model.vapour).items()
    for cell in model.truth.cells:
        for name, text in relaxation_summary(cell.sensor).items():
            yield f"{name}, in {cell.name}" if cell.name else name, text
    if not model.axes.components:  # only `steady_state` has a use for it
        return
    rates = loop_rates(model)
    found = {
        "backaction time 1/MN": f"{1 / (sensor.measurement_strength * sensor.n_atoms):.3g} s",
        "filter's bandwidth": f"{rates.bandwidth:.3g} /s",
        "default step": f"{rates.dt:.3g} s",
    }
    field = limit_parameters(experiment.field)
    kappa = limit_dephasing(sensor)
    limit = steady_limit(float(field.q), float(field.chi), float(kappa)) if field and kappa else 0
    limit *= model.truth.is_plain
    if limit:
        error = math.sqrt(limit)
        found["steady quantum limit"] = (
            f"{error:.3g} rad/s ({error / sensor.gyromagnetic_ratio * 1e12:.3g} pT)"
        )
    yield from found.items()
    yield from _describe_spectrum(model).items()


@compute_in_double
def _describe_spectrum(model: Model) -> dict[str, str]:
    try:
        steady = sensitivity.find_steady_loop(model)
    except (NoSteadyState, TooManyCoordinates):
        return {}
    if not steady.linear.is_stable():
        return {"sensitivity": "none, since the loop is unstable"}
    hertz, transfer = steady.survey
    resolved = hertz <= steady.highest
    axes = model.axes
    found = {}
    curves = steady.sensitivity(transfer)[:, resolved]
    for axis, curve, bandwidth in zip(axes.components, curves, steady.bandwidths, strict=True):
        units = units_of(axis)
        best = np.nanmin(curve)
        low, high = hertz[np.flatnonzero(curve <= _NEARLY_BEST * best)[[0, -1]]]
        where = f"up to {high:.3g} Hz" if low == hertz[0] else f"near {(low + high) / 2:.3g} Hz"
        if math.isfinite(best):
            least = f"{units.in_density * best:.3g} {units.density}"
            found[f"sensitivity{axes.of(axis)}"] = f"{least} at best, {where}"
            found[f"bandwidth{axes.of(axis)} (−3 dB)"] = f"{bandwidth:.4g} Hz"
    doubts = premises.doubts(model, steady, hertz[steady.shown])
    if doubts:
        found["warning"] = " ".join(doubts)
    return found


def format_html(experiment: Sections) -> str:
    rows = [
        (f"{section}.{name}", quote(value), meaning)
        for section in shown_sections(experiment)
        for name, value, meaning in section_entries(experiment, section)
        if value is not None
    ]

    def table(rows: Sequence[Sequence[str]]) -> str:
        cell = '<td style="text-align:left">{}</td>'
        lines = ("".join(cell.format(html.escape(text)) for text in row) for row in rows)
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"

    derived = table(list(describe_scales(experiment).items()))
    settings = f"<details open><summary>Settings</summary>{table(rows)}</details>"
    return f"<b>Experiment</b>{derived}{settings}"
