"""This package runs methods to a tolerance."""
