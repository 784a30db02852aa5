/* 4-wise independent hashing of 64-bit keys in the field of the Mersenne prime 2^61 - 1.
 *
 * A key does not fit in the field, so it is read as a point (u, v) of two 32-bit halves and hashed by a
 * random polynomial of total degree 3. Such polynomials can take any values at any four distinct points,
 * which makes the four values independent and uniform. */
#ifndef SKETCHES_FIELD_H
#define SKETCHES_FIELD_H

#include <stdint.h>

#define FIELD_PRIME ((UINT64_C(1) << 61) - 1)

/* a * b + c, congruent and below 2^62, for a < 2^62, b < 2^32 and c < 2^62; needs no 128-bit type. */
static inline uint64_t field_step(uint64_t a, uint64_t b, uint64_t c) {
    uint64_t high = (a >> 32) * b, low = (a & 0xFFFFFFFFu) * b;
    uint64_t sum = (high >> 29) + ((high << 32) & FIELD_PRIME) + (low >> 61) + (low & FIELD_PRIME) + c;
    sum = (sum >> 61) + (sum & FIELD_PRIME);
    return sum;
}

/* `c` holds the coefficients of 1, u, u², u³, v, uv, u²v, v², uv², v³. */
static inline uint64_t field_hash(const uint64_t *c, uint64_t key) {
    uint64_t u = key & 0xFFFFFFFFu, v = key >> 32;
    uint64_t value = field_step(field_step(field_step(c[3], u, c[2]), u, c[1]), u, c[0]);
    if (v) {
        uint64_t linear = field_step(field_step(c[6], u, c[5]), u, c[4]);
        uint64_t square = field_step(c[8], u, c[7]);
        value = field_step(field_step(field_step(c[9], v, square), v, linear), v, value);
    }
    return value >= FIELD_PRIME ? value - FIELD_PRIME : value;
}

/* The lowest bit gives the sign, and the other 60 the bucket: floor(bits * buckets / 2^60). */
static inline double field_sign(uint64_t value) { return 1.0 - 2.0 * (double)(int)(value & 1); }

static inline uint64_t field_bucket(uint64_t value, uint64_t buckets) {
    uint64_t bits = value >> 1;
    return ((bits >> 32) * buckets + (((bits & 0xFFFFFFFFu) * buckets) >> 32)) >> 28;
}

#endif
