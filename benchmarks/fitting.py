"""The fit of a decay: whether its errors are honest, and what it and the reader cost."""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import curve_fit

import jaxmag as jm

from .timing import apart, at_first_release, table, timed

TESTS = Path(__file__).parents[1] / "tests"
sys.path.append(str(TESTS / "support"))
import decays  # noqa: E402

SEEDS = 200


def honesty():
    rows = []
    for name, seeds in (
        ("white", SEEDS),
        (None, SEEDS),
        ("step", SEEDS // 4),
        ("walk", SEEDS // 4),
    ):
        each = []
        for seed in range(seeds):
            if name == "white":
                record, truth, bound = decays.make_white(seed)
            else:
                record, hertz, envelope = decays.make_tuned(seed, name)
                truth, bound = np.average(hertz, weights=envelope**2), np.nan
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jm.JaxmagWarning)
                result = jm.track(record, fit=True)
            error = result.fitted_frequency - truth
            scores = (
                error / result.fitted_frequency_stderr
                if name == "white"
                else decays.score_band(result, hertz, envelope)
            )
            inside = np.mean(abs(scores) < 2)
            each.append(
                [
                    (error / result.fitted_frequency_stderr) ** 2,
                    (error / bound) ** 2,
                    result.fitted_q > 0,
                    inside,
                    bool(result.warnings),
                ]
            )
        own, least, *shares = np.mean(each, axis=0)
        rows.append((name or "tuned coil", seeds, own**0.5, least**0.5, *(100 * x for x in shares)))
    header = (
        "Records",
        "Seeds",
        "Scatter over stated error",
        "Over Cramér–Rao",
        "Wander (%)",
        "Within 2σ (%)",
        "Warned (%)",
    )
    table("The fitted frequency.", header, rows)


def speed():
    path = TESTS / "cases/fit_tuned_coil.csv"
    code = f"record = jm.read_record({str(path)!r})\n"
    code += "answer = timed(lambda: jm.track(record, fit=True), 2)[0]"
    now, before, record = apart(code)[0], at_first_release(code), jm.read_record(path)

    def model(t, size, rate, hertz, phase, offset):
        return size * np.exp(-rate * t) * np.sin(2 * np.pi * hertz * t + phase) + offset

    plain = timed(lambda: curve_fit(model, record.time.values, record.values, (1, 4, 2137, 1, 0)))[
        0
    ]
    table(
        "`fit_tuned_coil.csv`.",
        ("Time (s)", "Over the first release", "Over `curve_fit`"),
        [(now, now / before, now / plain)],
    )
    rows = []
    for stretch in (1, 10, 100):
        code = (
            "from benchmarks.fitting import decays\njm.track(decays.make_tuned(0)[0], fit=True)\n"
        )
        code += f"record = decays.make_tuned(0, stretch={stretch})[0]\n"
        code += "answer = once(lambda: jm.track(record, fit=True))[0]"
        rows.append((8192 * stretch, *apart(code)))
    table("Longer records.", ("Samples", "Time (s)", "Peak memory (GB)"), rows)


def reading():
    with tempfile.TemporaryDirectory() as folder:
        path, t = Path(folder) / "rows.csv", np.arange(10**6) * 1e-4
        np.savetxt(path, np.c_[t, np.sin(t)], "%.6f", ",", header="time (s),B (V)", comments="")
        own, plain = (timed(lambda f=f: f(path), 5)[0] for f in (jm.read_record, pd.read_csv))
    table("A million rows.", ("`read_record` (s)", "Over `read_csv`"), [(own, own / plain)])


def main():
    honesty()
    speed()
    reading()
