"""This package runs methods on test problems, and makes the tables and plots of `torchsfp compare`."""
