"""This package solves linear systems with the matrix P + K*WK, by the means that the operators offer."""
