/* jaxmag's step for an Ornstein-Uhlenbeck field under the LQR, written by hand for speed:
   the practical limit. Trajectories lie in vector lanes, and the efficiency is 1. */
#include <math.h>
#include <stdint.h>

#define LANES 128
#define INLINE static inline __attribute__((always_inline))

typedef struct { double x, y, vx, vy, vz, c; } Spin;
typedef struct { double lost, relaxed, shrunk, probed; } Losses;

INLINE void normals(uint32_t key, uint32_t a, uint32_t b, double *first, double *second) {
    static const int turns[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    uint32_t keys[3] = {key, 0, key ^ 0x1BD11BDA};
    a += keys[0];
#pragma GCC unroll 20
    for (int r = 0; r < 20; r++) {
        a += b;
        b = a ^ (b << turns[r % 8] | b >> (32 - turns[r % 8]));
        if (r % 4 == 3) { a += keys[(r / 4 + 1) % 3]; b += keys[(r / 4 + 2) % 3] + r / 4 + 1; }
    }
    float radius = sqrtf(-2 * logf((int32_t)(a >> 8 | 1) * 0x1p-24f));
    float angle = (int32_t)(b >> 8) * (6.2831853f * 0x1p-24f);
    *first = radius * cosf(angle);
    *second = radius * cosf(angle - 1.5707963f);
}

INLINE void smear(double a, double b, double *va, double *vb, double lost) {
    double mixed = lost * (1 - lost / 2), bent = lost * lost / 2, gap = *vb - *va;
    *va += mixed * (gap + b * b) + bent * a * a;
    *vb += mixed * (a * a - gap) + bent * b * b;
}

INLINE Spin precess(Spin m, double angle, Losses l, double *cos_out, double *sin_out) {
    double q = angle * angle, re = 1 + q * (q / 1008 - 1. / 9);
    double im = angle * (.5 + q * (q / 30240 - 1. / 72)), scale = 2 * im / (re * re + im * im);
    double c = 1 - scale * im, s = scale * re, cc = c * c, ss = s * s, cs = c * s;
    Spin n = {c * m.x - s * m.y, s * m.x + c * m.y, cc * m.vx + ss * m.vy - 2 * cs * m.c,
              ss * m.vx + cc * m.vy + 2 * cs * m.c, m.vz, cs * (m.vx - m.vy) + (cc - ss) * m.c};
    smear(n.x, n.y, &n.vx, &n.vy, l.lost);
    n.c = (1 - l.relaxed) * (1 - l.lost) * ((1 - l.lost) * n.c - l.lost * n.x * n.y);
    n.vx += l.relaxed * (.25 - n.vx); n.vy += l.relaxed * (.25 - n.vy);
    n.x *= 1 - l.shrunk; n.y *= 1 - l.shrunk;
    *cos_out = c * (1 - l.shrunk); *sin_out = s * (1 - l.shrunk);
    return n;
}

INLINE Spin blur(Spin m, double shrunk) {
    smear(m.x, 0, &m.vx, &m.vz, shrunk * (2 - shrunk));
    m.x -= shrunk * m.x; m.c -= shrunk * m.c;
    return m;
}

INLINE Spin condition(Spin m, double slope, double gain, double surprise, Losses l) {
    m = blur(m, l.probed);
    double kept = 1 - gain * slope * m.vy;
    m.x += gain * m.c * surprise; m.y += gain * m.vy * surprise;
    m.vx -= gain * slope * m.c * m.c; m.vy *= kept; m.c *= kept;
    return blur(m, l.probed);
}

#define LOAD(o) {s[o][i], s[o + 1][i], s[o + 2][i], s[o + 3][i], s[o + 4][i], s[o + 5][i]}
#define STORE(o, m) s[o][i] = m.x; s[o + 1][i] = m.y; s[o + 2][i] = m.vx; \
    s[o + 3][i] = m.vy; s[o + 4][i] = m.vz; s[o + 5][i] = m.c

/* Fills errors[point][lane] with squared errors, `interval` apart, in counts[point] steps. */
void run(uint32_t first, const double *p, double interval, const int *counts, int points, double *errors) {
    const double n = p[0], strength = p[2], local = p[3], collective = p[4], q = p[5], chi = p[6];
    const double gain = p[8], g = 4 * strength * n, node = .5 - sqrt(3) / 6;
    double s[21][LANES] = {{0}}, z[4][LANES];
    uint32_t counter = 0;
    for (int i = 0; i < LANES; i++) {
        double a, b;
        normals(first + i, 0, 9, &a, &b);
        s[0][i] = sqrt(n + p[1] * a) / 2; s[6][i] = sqrt(n) / 2;
        s[3][i] = s[4][i] = s[9][i] = s[10][i] = .25;
        s[12][i] = p[7] * b; s[19][i] = p[7] * p[7]; s[20][i] = sqrt(4 * strength * (n + p[1] * a));
    }
    for (int point = 0; point < points; point++) {
        const int steps = counts[point];
        const double dt = interval / steps, corrector = (2 - sqrt(3)) / 12 * dt * dt;
        for (int k = 0; k <= 2 * steps; k++, counter++) {
            double span = dt * (k % 2 ? 1 - 2 * node : k == 0 || k == 2 * steps ? node : 2 * node);
            double exposure = k == 2 * steps ? 0 : dt / 2, root = sqrt(exposure), h = sqrt(g) * root;
            Losses l = {-expm1(-collective * span), -expm1(-2 * local * span),
                        -expm1(-(local + collective / 2) * span), -expm1(-strength * exposure / 4)};
            double u = chi * span, d = 1 / (1 + u / 2 + u * u / 12), qs = q * span, wander = sqrt(qs);
            double bw = d * (.5 + u / 12), ba = -d / sqrt(12), fw = 1 - u * d, gw = 1 - u * bw;
#pragma omp simd
            for (int i = 0; i < LANES; i++) {
                normals(first + i, counter, 0, &z[0][i], &z[1][i]);
                normals(first + i, counter, 1, &z[2][i], &z[3][i]);
            }
#pragma omp simd
            for (int i = 0; i < LANES; i++) {
                Spin t = LOAD(0), e = LOAD(6);
                double c, sn, mean = d * s[12][i] + wander * (bw * z[1][i] + ba * z[2][i]);
                double held = (exp(-gain * e.x * span) - 1) * e.y / e.x, seen = s[13][i];
                s[12][i] += wander * z[1][i] - u * mean;
                t = precess(t, (mean - d * seen) * span + held, l, &c, &sn);
                double slope = s[20][i] * root, diffusion = collective * (t.vx + t.x * t.x) + local / 2;
                double v = 1 / (1 + corrector * s[20][i] * s[20][i] * diffusion) + slope * slope * t.vy;
                double surprise = sqrt(v) * z[0][i], reading = slope * t.y + surprise;
                t = condition(t, slope, slope / v, surprise, l);

                e = precess(e, held, l, &c, &sn);
                double xx = s[14][i], xy = s[15][i], xw = s[16][i], yy = s[17][i], yw = s[18][i], ww = s[19][i];
                double px = -e.y * span, py = e.x * span, rxw = c * xw - sn * yw, ryw = sn * xw + c * yw;
                double angle = d * d * ww + qs * (bw * bw + ba * ba);
                double cross = d * fw * ww + qs * (bw * gw - u * ba * ba);
                double nxx = c * c * xx - 2 * c * sn * xy + sn * sn * yy + px * (2 * d * rxw + px * angle);
                double nyy = sn * sn * xx + 2 * c * sn * xy + c * c * yy + py * (2 * d * ryw + py * angle);
                xy = c * sn * (xx - yy) + (c * c - sn * sn) * xy + d * (px * ryw + py * rxw) + px * py * angle;
                xw = fw * rxw + px * cross; yw = fw * ryw + py * cross;
                ww = fw * fw * ww + qs * (gw * gw + u * u * ba * ba);

                v = 1 / (1 + corrector * g * (collective * (e.vx + e.x * e.x) + local / 2)) + h * h * e.vy;
                double weight = h / (v + h * h * nyy), news = weight * (reading - h * e.y), w = weight * h;
                e.x += xy * news; e.y += nyy * news; s[13][i] = fw * seen + yw * news;
                xx = nxx - w * xy * xy; xw -= w * xy * yw; s[19][i] = ww - w * yw * yw;
                xy -= w * nyy * xy; yw -= w * nyy * yw; yy = nyy - w * nyy * nyy;
                double back = h / v, a = 1 - 2 * l.probed, b = -back * h * e.c, kept = 1 - back * h * e.vy;
                s[14][i] = a * a * xx + 2 * a * b * xy + b * b * yy; s[15][i] = kept * (a * xy + b * yy);
                s[16][i] = a * xw + b * yw; s[17][i] = kept * kept * yy; s[18][i] = kept * yw;
                e = condition(e, h, back, reading - h * e.y, l);
                STORE(0, t); STORE(6, e);
            }
        }
        for (int i = 0; i < LANES; i++) errors[point * LANES + i] = pow(s[12][i] - s[13][i], 2);
    }
}
