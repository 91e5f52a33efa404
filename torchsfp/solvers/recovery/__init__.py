"""Stages for sparse vectors and matrices of low rank."""
