"""The Gaussian kernel's exponential. NumPy's is vectorised only on some processors."""

cdef extern from "exponential.h" nogil:
    void expm1_in_place(double*, Py_ssize_t)


def expm1(double[:, ::1] values):
    with nogil:
        expm1_in_place(&values[0, 0], values.shape[0] * values.shape[1])
