"""Any solution: `solve`."""
