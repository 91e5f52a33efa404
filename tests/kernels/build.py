"""Compile a kernel for a GPU, which needs no driver."""

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from torchsfp._kernels.cuda.run import OPTIONS

SHARED_MEMORY = {80: 163 * 1024, 89: 99 * 1024, 90: 227 * 1024}
"""The most that one program may have, by compute capability."""


def build(kernel, capability, dtype, warps=4, **constants):
    """Pointers have names in capitals, and all other arguments are counts."""
    types = {name: f"*{dtype}" if name.isupper() else "i32" for name in kernel.arg_names}
    types |= dict.fromkeys(constants, "constexpr")
    options = {"num_warps": warps, **OPTIONS}
    return triton.compile(ASTSource(kernel, types, constants), GPUTarget("cuda", capability, 32), options)
