"""A scanner's k-space, and the sensitivities of its coils."""
