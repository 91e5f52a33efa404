"""The sets C and Q of a restoration: the range of the image, and those that a user states."""
