"""What was measured: y, its operator and its noise, made ready for any prior."""
