"""Every kernel compiles for three generations of cards, within their shared memory."""

import pytest

from torchsfp._kernels.polyhedron import TILE, fits_kernel, tile_shape

triton = pytest.importorskip("triton")
pytestmark = pytest.mark.parametrize(
    "capability", [pytest.param(c, marks=[pytest.mark.slow] * (c < 90)) for c in (80, 89, 90)]
)
SHARED_MEMORY = {80: 163 * 1024, 89: 99 * 1024, 90: 227 * 1024}
"""The most that one program may have, by compute capability."""
SIDES = (32, 64, 128, 256)


def shared_memory(kernel, capability, dtype, warps=4, **constants):
    """Compiling needs no driver. Pointers have names in capitals, and all other arguments are counts."""
    from triton.backends.compiler import GPUTarget

    from torchsfp._kernels.cuda.run import OPTIONS

    types = {name: f"*{dtype}" if name.isupper() else "i32" for name in kernel.arg_names}
    source = triton.compiler.ASTSource(kernel, types | dict.fromkeys(constants, "constexpr"), constants)
    return triton.compile(source, GPUTarget("cuda", capability, 32), {"num_warps": warps, **OPTIONS}).metadata.shared


@pytest.mark.parametrize(
    "shape", ["square", pytest.param("wide", marks=pytest.mark.slow), pytest.param("tall", marks=pytest.mark.slow)]
)
def test_the_largest_polyhedron_that_a_card_is_given(capability, shape):
    from torchsfp._kernels.cuda import polyhedron

    fitting = [(m, n) for m in SIDES for n in SIDES if fits_kernel(m, n, SHARED_MEMORY[capability])]
    m, n = max(fitting, key={"square": lambda s: (min(s), s[1]), "wide": lambda s: s[::-1], "tall": None}[shape])
    assert shape != "square" or (m, n) == ((64, 128) if capability == 89 else (128, 128))
    for kernel in (polyhedron.project_kernel, polyhedron.face_kernel):
        used = shared_memory(kernel, capability, "fp64", polyhedron.WARPS, T=TILE, M=m, N=n, SHARED=True)
        assert used <= SHARED_MEMORY[capability]


@pytest.mark.slow
@pytest.mark.parametrize("size", [(6, 4), (64, 128), (256, 32)])
def test_a_matrix_for_each_sample(capability, size):
    from torchsfp._kernels.cuda import polyhedron

    assert fits_kernel(*size, SHARED_MEMORY[capability], shared=False)
    tile = dict(zip("TMN", tile_shape(*size, shared=False), strict=True))
    for kernel in (polyhedron.project_kernel, polyhedron.face_kernel):
        used = shared_memory(kernel, capability, "fp64", polyhedron.WARPS, **tile, SHARED=False)
        assert used <= SHARED_MEMORY[capability]


@pytest.mark.parametrize("dtype", ["fp32", pytest.param("fp64", marks=pytest.mark.slow)])
def test_the_threshold_and_the_rays(capability, dtype):
    from torchsfp._kernels.cuda import rays, threshold

    tiles = [{"ROWS": threshold.ENTRIES // width, "WIDTH": width} for width in (1, 128, threshold.ENTRIES)]
    used = [shared_memory(threshold.threshold_kernel, capability, dtype, **tile) for tile in tiles]
    tiles = [{"ADJOINT": adjoint, "RAYS": rays.RAYS, "LINES": rays.LINES} for adjoint in (False, True)]
    used += [shared_memory(rays.ray_kernel, capability, dtype, **tile) for tile in tiles]
    assert max(used) <= SHARED_MEMORY[capability]
