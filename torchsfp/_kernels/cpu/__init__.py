"""Loops for the CPU, compiled by Numba. Import one only when it is needed, since Numba loads slowly."""
