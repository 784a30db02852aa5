/* Rebuilds row weights from sampled columns: the loop that the streaming method spends its time in.
 *
 * Sample s gives row i the step z = clip(scales[i] · A[i, columns[s]] · gains[s], ±1). Each loop returns
 * Σ z and Σ log(1 − z + z²) for every row. The columns are sorted, and may repeat. */
#include <math.h>

#include "dispatch.h"

#define TILE 32
/* A factor lies between 3/4 and 3, so a float can take 64 of them and a double 512. */
#define FLOAT_RUN 64
#define DOUBLE_RUN 512

static inline float clipped(float step) {
    step = step > 1.0f ? 1.0f : step;
    return step < -1.0f ? -1.0f : step;
}

/* Each row of a tile has a vector lane to itself, so its result does not depend on its neighbours. */
#define DEFINE_DENSE(T)                                                                                        \
    CHOSEN_AT_RUN_TIME static void dense_tile_##T(const T *rows, int n, ptrdiff_t d, const double *scales,     \
                                                  const int64_t *columns, const float *gains, ptrdiff_t count, \
                                                  double *sums, double *logs) {                                \
        float entry[TILE] = {0};                                                                               \
        double product[TILE];                                                                                  \
        for (int i = 0; i < TILE; i++) product[i] = 1;                                                         \
        for (ptrdiff_t start = 0; start < count; start += FLOAT_RUN) {                                         \
            ptrdiff_t stop = start + FLOAT_RUN < count ? start + FLOAT_RUN : count;                            \
            float run[TILE], sum[TILE];                                                                        \
            for (int i = 0; i < TILE; i++) run[i] = 1, sum[i] = 0;                                             \
            for (ptrdiff_t s = start; s < stop; s++) {                                                         \
                if (s == 0 || columns[s] != columns[s - 1])                                                    \
                    for (int i = 0; i < n; i++) entry[i] = (float)(scales[i] * rows[i * d + columns[s]]);      \
                _Pragma("omp simd") for (int i = 0; i < TILE; i++) {                                           \
                    float step = clipped(entry[i] * gains[s]);                                                 \
                    sum[i] += step;                                                                            \
                    run[i] *= 1 + step * (step - 1);                                                           \
                }                                                                                              \
            }                                                                                                  \
            for (int i = 0; i < n; i++) sums[i] += sum[i], product[i] *= run[i];                               \
            if (stop % DOUBLE_RUN == 0 || stop == count)                                                       \
                for (int i = 0; i < n; i++) logs[i] += log(product[i]), product[i] = 1;                        \
        }                                                                                                      \
    }

DEFINE_DENSE(float)
DEFINE_DENSE(double)

/* Adds one sparse entry's steps to its row's sum and log. Absent entries have the factor 1. */
static inline void sparse_entry(int64_t column, float entry, const int64_t *columns, const float *gains,
                                ptrdiff_t count, double *sum, double *product, double *logs) {
    ptrdiff_t s = 0;
    for (ptrdiff_t left = count; left > 1; left -= left >> 1) s += columns[s + (left >> 1) - 1] < column ? left >> 1 : 0;
    for (; s < count && columns[s] == column; s++) {
        float step = clipped(entry * gains[s]);
        *sum += step;
        *product *= 1 + step * (step - 1);
        if (*product > 1e300 || *product < 1e-300) *logs += log(*product), *product = 1;
    }
}
