"""Euler–Maruyama in Numba, with care: a 3×3 covariance, scalar arithmetic that vectorises over
trajectories, ziggurat noise drawn in blocks, and no lock between threads."""

import numba
import numpy as np

LANES = 128


@numba.njit(inline="always", fastmath=True)
def _atoms(s, o, i, rate, g, strength, local, collective, dt, kick):
    x, y, vx, vy, vz, c = s[o, i], s[o + 1, i], s[o + 2, i], s[o + 3, i], s[o + 4, i], s[o + 5, i]
    decay = local + collective / 2
    s[o, i] = x + (-rate * y - (decay + strength / 2) * x) * dt + c * kick
    s[o + 1, i] = y + (rate * x - decay * y) * dt + vy * kick
    dvx = collective * (vy + y * y - vx) + local * (0.5 - 2 * vx) + strength * (vz - vx)
    s[o + 2, i] = vx + (dvx - 2 * rate * c - g * c * c) * dt
    dvy = collective * (vx + x * x - vy) + local * (0.5 - 2 * vy)
    s[o + 3, i] = vy + (dvy + 2 * rate * c - g * vy * vy) * dt
    s[o + 4, i] = vz + strength * (vx + x * x - vz) * dt
    dc = rate * (vx - vy) - collective * (2 * c + x * y)
    s[o + 5, i] = c + (dc - (2 * local + strength / 2 + g * vy) * c) * dt


@numba.njit(nogil=True, fastmath=True)
def run(rng, numbers, dt, steps, points):
    """Squared errors over (point, trajectory), with `steps` steps between points; η = 1."""
    n, n_std, strength, local, collective, q, chi, std, gain = numbers
    s, errors = np.zeros((20, LANES)), np.empty((points, LANES))
    drawn = n + n_std * rng.standard_normal(LANES)
    s[0], s[6], s[12], s[19] = (
        np.sqrt(drawn) / 2,
        np.sqrt(n) / 2,
        std * rng.standard_normal(LANES),
        std**2,
    )
    s[3:5], s[9:11] = 0.25, 0.25
    root, g = np.sqrt(4 * strength * drawn), 4 * strength * n
    h, decay, root_dt, wander = np.sqrt(g), local + collective / 2, np.sqrt(dt), np.sqrt(q * dt)
    for point in range(points):
        noise = rng.standard_normal((steps, 2, LANES))
        for k in range(steps):
            for i in range(LANES):
                x, y, omega, seen = s[6, i], s[7, i], s[12, i], s[13, i]
                xx, xy, xw, yy, yw, ww = s[14, i], s[15, i], s[16, i], s[17, i], s[18, i], s[19, i]
                vy, c, rate, dw = s[9, i], s[11, i], -gain * y, root_dt * noise[k, 0, i]
                news = h * ((root[i] * s[1, i] - h * y) * dt + dw)
                true_rate = omega - seen + rate
                _atoms(
                    s, 0, i, true_rate, root[i] ** 2, strength, local, collective, dt, root[i] * dw
                )
                _atoms(s, 6, i, rate, g, strength, local, collective, dt, news)
                s[6, i] += xy * news
                s[7, i] += yy * news
                s[12, i] = omega - chi * omega * dt + wander * noise[k, 1, i]
                s[13, i] = seen - chi * seen * dt + yw * news
                a, b, d = -decay - strength / 2, -rate - g * c, -decay - g * vy
                s[14, i] = xx + (2 * (a * xx + b * xy - y * xw) - g * xy * xy) * dt
                s[15, i] = xy + ((a + d - g * yy) * xy + b * yy + rate * xx - y * yw + x * xw) * dt
                s[16, i] = xw + ((a - chi) * xw + (b - g * xy) * yw - y * ww) * dt
                s[17, i] = yy + (2 * (rate * xy + d * yy + x * yw) - g * yy * yy) * dt
                s[18, i] = yw + (rate * xw + (d - chi - g * yy) * yw + x * ww) * dt
                s[19, i] = ww + (q - 2 * chi * ww - g * yw * yw) * dt
        errors[point] = (s[12] - s[13]) ** 2
    return errors
