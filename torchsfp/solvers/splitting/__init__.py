"""The first-order engine for a program with an objective."""
