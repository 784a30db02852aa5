"""Each problem's objective and certificate. Problems certify; solvers only search."""
