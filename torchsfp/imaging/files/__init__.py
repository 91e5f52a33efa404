"""This package reads and writes images and kernels, in the forms that people save them in."""

from torchsfp.imaging.files.matrices import (
    read_k_space_mask,
    read_kernel,
    read_mask,
    read_noise_map,
    read_sensing_matrix,
)
from torchsfp.imaging.files.picture import Picture
from torchsfp.imaging.files.read import list_images, read_image, sample_photo
from torchsfp.imaging.files.write import check_writable, write_image

__all__ = [
    "Picture",
    "check_writable",
    "list_images",
    "read_image",
    "read_k_space_mask",
    "read_kernel",
    "read_mask",
    "read_noise_map",
    "read_sensing_matrix",
    "sample_photo",
    "write_image",
]
