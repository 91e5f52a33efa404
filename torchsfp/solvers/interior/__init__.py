"""Newton's method on polyhedra."""
