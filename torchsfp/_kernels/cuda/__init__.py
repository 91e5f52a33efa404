"""The Triton kernels. Only `_kernels.launch` imports these modules, since Triton may be missing."""
