"""These methods guess what is tight or non-zero, solve for it exactly, and check the guess."""
