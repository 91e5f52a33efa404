"""Stages for linear and quadratic programs: interior-point and active-set methods."""
