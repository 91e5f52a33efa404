"""Second-order methods for linear constraints."""
