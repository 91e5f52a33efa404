"""This is the interior-point method compiled for a sparse matrix that the samples share, one sample at a time."""
