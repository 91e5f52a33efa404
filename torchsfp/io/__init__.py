"""This package reads and writes images and kernels, in the forms that people save them in."""

from torchsfp.io.matrices import (
    read_k_space_mask,
    read_kernel,
    read_mask,
    read_noise_map,
    read_sensing_matrix,
)
from torchsfp.io.picture import Picture
from torchsfp.io.read import list_images, read_image, read_pictures, sample_photo
from torchsfp.io.write import check_writable, write_image

__all__ = [
    "Picture",
    "check_writable",
    "list_images",
    "read_image",
    "read_k_space_mask",
    "read_kernel",
    "read_mask",
    "read_noise_map",
    "read_pictures",
    "read_sensing_matrix",
    "sample_photo",
    "write_image",
]
