/* Functions without branches or calls, so that a loop over lanes can be vectorised. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#if __FINITE_MATH_ONLY__ || defined(__FAST_MATH__)
#error "fast math would lose infinities and NaNs"
#endif
_Static_assert(sizeof(0.1) == 8, "constants must be doubles");

#define INLINE static inline __attribute__((always_inline))

/* XLA takes a number below the least normal one for 0. A kernel does so too, while it runs. */
#if defined(__SSE2__)
INLINE uint64_t read_mode(void) { return __builtin_ia32_stmxcsr(); }
INLINE void write_mode(uint64_t mode) { __builtin_ia32_ldmxcsr((unsigned)mode); }
#define FLUSH_TO_ZERO 0x8040
#elif defined(__aarch64__)
INLINE uint64_t read_mode(void) {
    uint64_t mode;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}
INLINE void write_mode(uint64_t mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode)); }
#define FLUSH_TO_ZERO 0x1000000
#else
INLINE uint64_t read_mode(void) { return 0; }
INLINE void write_mode(uint64_t mode) { (void)mode; }
#define FLUSH_TO_ZERO 0
#endif

/* The logarithms of the least normal number and of the greatest one. */
#define LEAST_EXPONENT (-708.3964185322641)
#define MOST_EXPONENT 709.782712893384

/* exp(x) = scale * (1 + the result), with scale a power of two. */
INLINE double reduce_exp(double x, double *scale) {
    const double whole = 0x1.8p52 + 1023; /* adding it rounds, and leaves the exponent's bits */
    x = x < LEAST_EXPONENT ? LEAST_EXPONENT : x;
    /* The scale stops at 2^1023, and the polynomial takes the last few tenths to 1e-12. */
    const double shifted = (x > 709 ? 709 : x) * 1.4426950408889634 + whole, k = shifted - whole;
    const double r = x - k * 0.6931471803691238 - k * 1.9082149292705877e-10, s = r * r;
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits <<= 52;
    memcpy(scale, &bits, 8);
    const double even =
        1. / 2 + s * (1. / 24 + s * (1. / 720 + s * (1. / 40320 + s * (1. / 3628800 + s * (1. / 479001600)))));
    const double odd = 1. / 6 + s * (1. / 120 + s * (1. / 5040 + s * (1. / 362880 + s * (1. / 39916800))));
    return r + s * (even + r * odd);
}

INLINE double lane_expm1(double x) {
    double scale;
    const double rest = reduce_exp(x, &scale);
    return x > MOST_EXPONENT ? INFINITY : scale * rest + (scale - 1);
}

INLINE double lane_exp(double x) {
    double scale;
    const double rest = reduce_exp(x, &scale);
    return x > MOST_EXPONENT ? INFINITY : x < LEAST_EXPONENT ? 0 : scale * (1 + rest);
}

/* With the polynomials of Giles (2011), which XLA uses too. */
INLINE float lane_erf_inv(float x) {
    const float y = 1 - x * x;
    int32_t bits;
    memcpy(&bits, &y, 4);
    const int32_t power = (bits - 0x3f3504f3) >> 23; /* leaves a mantissa within a factor of root 2 of 1 */
    bits -= power * 0x800000;
    float m;
    memcpy(&m, &bits, 4);
    const float z = (m - 1) / (m + 1), s = z * z;
    const float w = power * -0.69314718f - z * (2 + s * (2.f / 3 + s * (2.f / 5 + s * (2.f / 7 + s * (2.f / 9)))));
    const float a = w - 2.5f, b = sqrtf(w) - 3;
    const float centre = 1.50140941f + a * (0.246640727f + a * (-0.00417768164f + a * (-0.00125372503f
        + a * (0.00021858087f + a * (-4.39150654e-06f + a * (-3.5233877e-06f + a * (3.43273939e-07f
        + a * 2.81022636e-08f)))))));
    const float tail = 2.83297682f + b * (1.00167406f + b * (0.00943887047f + b * (-0.0076224613f
        + b * (0.00573950773f + b * (-0.00367342844f + b * (0.00134934322f + b * (0.000100950558f
        + b * -0.000200214257f)))))));
    const float beyond = y == 0 ? INFINITY : NAN;
    return (y > 0 ? (w < 5 ? centre : tail) : beyond) * x;
}
