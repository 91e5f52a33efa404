"""This package runs Newton's method on polyhedra."""
