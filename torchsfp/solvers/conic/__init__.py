"""Second-order and semidefinite programs, for Clarabel's interior-point method."""
