"""This is the first-order engine for a program with an objective."""
