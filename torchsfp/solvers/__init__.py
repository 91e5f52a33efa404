"""Running methods to a tolerance."""
