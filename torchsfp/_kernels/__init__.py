"""Loops for a GPU, each with a version in tensors as its reference. They decide no verdict."""
