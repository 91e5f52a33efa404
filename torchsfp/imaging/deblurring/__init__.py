"""Real photos and stacks, which have unknown borders, an inexact or unknown kernel, and any size."""
