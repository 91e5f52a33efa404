"""The model file, the migrations of earlier formats, and the shipped weights."""
