/* exp(z) − 1 for z ≤ 0, written so that loops over it use vector instructions. It is good to 2 ulp. */
#include "dispatch.h"

static inline __attribute__((always_inline)) double expm1_of_negative(double z) {
    const double rounder = 6755399441055744.0; /* 1.5 · 2^52: adding it rounds to a whole number */
    z = z > 0 ? 0 : z;
    z = z < -50 ? -50 : z;
    double shifted = z * 1.4426950408889634 + rounder, n = shifted - rounder;
    double r = (z - n * 6.93147180369123816490e-01) - n * 1.90821492927058770002e-10;
    /* Taylor's series to r^13 / 13!, its odd and even terms apart to shorten the chain of operations. */
    double square = r * r, even = 1.0 / 479001600, odd = 1.0 / 6227020800;
    even = even * square + 1.0 / 3628800, odd = odd * square + 1.0 / 39916800;
    even = even * square + 1.0 / 40320, odd = odd * square + 1.0 / 362880;
    even = even * square + 1.0 / 720, odd = odd * square + 1.0 / 5040;
    even = even * square + 1.0 / 24, odd = odd * square + 1.0 / 120;
    even = even * square + 1.0 / 2, odd = odd * square + 1.0 / 6;
    uint64_t bits;
    memcpy(&bits, &shifted, sizeof bits);
    bits = (bits + 1023) << 52;
    double power;
    memcpy(&power, &bits, sizeof power);
    return power * (r + square * (even + r * odd)) + (power - 1);
}

CHOSEN_AT_RUN_TIME static void expm1_in_place(double *values, ptrdiff_t count) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < count; i++) values[i] = expm1_of_negative(values[i]);
}
