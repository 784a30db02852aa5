"""The sequential steps of the simplex QP solver."""

from libc.math cimport INFINITY, hypot
from libc.stdint cimport int64_t


def pairwise(const double[:, ::1] gram, double[::1] gradient, double[::1] weights, const int64_t[::1] edges,
             double cap, double threshold, Py_ssize_t most_steps, double[::1] diagonal):
    """Move weight between two rows of a group at a time, until no pair's gradients differ by `threshold`.

    Group g is the rows edges[g]:edges[g + 1]. Returns whether the threshold was reached.
    """
    cdef Py_ssize_t count = weights.shape[0], step, group, k, low, gainer = 0, loser = 0, chosen = 0
    cdef double least, most, worst, gain, best, difference, curvature, amount
    cdef bint converged = False
    with nogil:
        for step in range(most_steps):
            worst = threshold
            converged = True
            for group in range(edges.shape[0] - 1):
                least, most, low = INFINITY, -INFINITY, 0
                for k in range(edges[group], edges[group + 1]):
                    if gradient[k] < least and weights[k] < cap:
                        least, low = gradient[k], k
                    if gradient[k] > most and weights[k] > 0:
                        most = gradient[k]
                if most - least > worst:
                    worst, gainer, chosen, converged = most - least, low, group, False
            if converged:
                break
            best = -1
            for k in range(edges[chosen], edges[chosen + 1]):
                difference = gradient[k] - gradient[gainer]
                if weights[k] > 0 and difference > 0:
                    curvature = max(diagonal[gainer] + diagonal[k] - 2 * gram[gainer, k], 1e-18)
                    if difference * difference > best * curvature:
                        best, loser = difference * difference / curvature, k
            curvature = max(diagonal[gainer] + diagonal[loser] - 2 * gram[gainer, loser], 1e-18)
            amount = min((gradient[loser] - gradient[gainer]) / (2 * curvature), weights[loser])
            if amount >= cap - weights[gainer]:
                amount = cap - weights[gainer]
                weights[gainer] = cap
            else:
                weights[gainer] += amount
            weights[loser] -= amount
            for k in range(count):
                gradient[k] += 2 * amount * (gram[gainer, k] - gram[loser, k])
    return converged


def solve_upper(const double[:, ::1] upper, double[::1] x):
    """x ← R⁻¹x, for the leading corner R of `upper`."""
    cdef Py_ssize_t size = x.shape[0], i, j
    cdef double total
    with nogil:
        for i in range(size - 1, -1, -1):
            total = x[i]
            for j in range(i + 1, size):
                total -= upper[i, j] * x[j]
            x[i] = total / upper[i, i]


def solve_lower(const double[:, ::1] upper, double[::1] x):
    """x ← R⁻ᵀx."""
    cdef Py_ssize_t size = x.shape[0], i, j
    cdef double value
    with nogil:
        for i in range(size):
            value = x[i] / upper[i, i]
            x[i] = value
            for j in range(i + 1, size):
                x[j] -= upper[i, j] * value


def drop_column(double[:, ::1] upper, double[:, ::1] basis, Py_ssize_t size, Py_ssize_t column):
    """Remove a column from the factors basisᵀ · upper, restoring the triangle by Givens rotations."""
    cdef Py_ssize_t i, j
    cdef double length, cosine, sine
    with nogil:
        for i in range(size):
            for j in range(max(column, i - 1), size - 1):
                upper[i, j] = upper[i, j + 1]
        for i in range(column, size - 1):
            length = hypot(upper[i, i], upper[i + 1, i])
            cosine, sine = upper[i, i] / length, upper[i + 1, i] / length
            rotate(&upper[i, i], &upper[i + 1, i], size - 1 - i, cosine, sine)
            rotate(&basis[i, 0], &basis[i + 1, 0], basis.shape[1], cosine, sine)


cdef inline void rotate(double* first, double* second, Py_ssize_t count, double cosine, double sine) noexcept nogil:
    cdef Py_ssize_t j
    cdef double a, b
    for j in range(count):
        a, b = first[j], second[j]
        first[j], second[j] = cosine * a + sine * b, cosine * b - sine * a
