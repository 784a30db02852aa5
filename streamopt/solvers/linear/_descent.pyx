"""One window of dual coordinate descent. Each loop returns Σ yᵢ Δαᵢ over the window.

The score of a row is w·x + bias + ρ · (that sum so far); coordinate.py has the mathematics.
"""

from libc.stdint cimport int32_t, int64_t

ctypedef fused real:
    float
    double

ctypedef fused index:
    int32_t
    int64_t

cdef extern from "vector_loops.h" nogil:
    void dot_float(const float*, Py_ssize_t, Py_ssize_t, const double*, const double*, Py_ssize_t, double*)
    void dot_double(const double*, Py_ssize_t, Py_ssize_t, const double*, const double*, Py_ssize_t, double*)
    void tdot_float(const float*, Py_ssize_t, Py_ssize_t, const double*, const double*, Py_ssize_t, double*)
    void tdot_double(const double*, Py_ssize_t, Py_ssize_t, const double*, const double*, Py_ssize_t, double*)
    void __builtin_prefetch(const void*)


cdef inline double move(double* alpha, double sign, double cost, double score, double curvature) noexcept nogil:
    """Set α to its best value, and return y times the change."""
    cdef double ridge = 0.5 / cost, before = alpha[0]
    alpha[0] = max(0.0, before + (1 - sign * score - ridge * before) / (curvature + ridge))
    return sign * (alpha[0] - before)


def sparse(const int64_t[::1] starts, const index[::1] indices, const real[::1] values, const int64_t[::1] order,
           const double[::1] signs, const double[::1] costs, double[::1] alpha, double[::1] w, double bias, double rho):
    cdef Py_ssize_t turn, i, at, ahead, count = order.shape[0]
    cdef double balance = 0, score, norm, change
    with nogil:
        for turn in range(count):
            i, ahead = order[turn], order[min(turn + 2, count - 1)]
            for at in range(starts[ahead], min(starts[ahead + 1], starts[ahead] + 128), 8):
                __builtin_prefetch(&indices[at])
                __builtin_prefetch(&values[at])
            if costs[i] == 0:
                continue
            score, norm = 0, 0
            for at in range(starts[i], starts[i + 1]):
                score += values[at] * w[indices[at]]
                norm += <double> values[at] * values[at]
            change = move(&alpha[i], signs[i], costs[i], score + bias + rho * balance, norm + rho)
            if change != 0:
                balance += change
                for at in range(starts[i], starts[i + 1]):
                    w[indices[at]] += change * values[at]
    return balance


def dense(const real[:, ::1] rows, const double[::1] origin, const double[::1] norms, const int64_t[::1] order,
          const double[::1] signs, const double[::1] costs, double[::1] alpha, double[::1] w, double bias, double rho):
    cdef Py_ssize_t turn, i, d = rows.shape[1]
    cdef double balance = 0, score, change
    with nogil:
        for turn in range(order.shape[0]):
            i = order[turn]
            if costs[i] == 0:
                continue
            if real is float:
                dot_float(&rows[i, 0], 1, d, &origin[0], &w[0], 1, &score)
            else:
                dot_double(&rows[i, 0], 1, d, &origin[0], &w[0], 1, &score)
            change = move(&alpha[i], signs[i], costs[i], score + bias + rho * balance, norms[i] + rho)
            balance += change
            if real is float:
                tdot_float(&rows[i, 0], 1, d, &origin[0], &change, 1, &w[0])
            else:
                tdot_double(&rows[i, 0], 1, d, &origin[0], &change, 1, &w[0])
    return balance
