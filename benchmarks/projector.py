"""Time `FanBeam` at the full size of a measured scan, against ASTRA's CPU projector if that is installed."""

from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
from measure import arguments, in_new_process, peak_megabytes, print_table, timed

from torchsfp import operators

SIDE, VIEWS, CELLS = 512, 720, 560
SOURCE, DETECTOR, CELL, PIXEL = 410.66, 143.08, 0.2, 0.1483223


def ours(device):
    lengths = {"source_distance": SOURCE, "detector_distance": DETECTOR, "cell_size": CELL, "pixel_size": PIXEL}
    A, x = operators.FanBeam(SIDE, VIEWS, cells=CELLS, **lengths).to(device), torch.rand(1, 1, SIDE, SIDE).to(device)
    forward, y = timed(partial(A, x), 3)
    return "torchsfp", forward, timed(partial(A.adjoint, y), 3)[0], timed(partial(A.fbp, y), 1)[0], peak_megabytes()


def with_astra():
    """Its line projector, which weighs each pixel by the ray's length in it, and runs on one core."""
    import astra

    angles, x = np.arange(VIEWS) * 2 * np.pi / VIEWS, np.random.default_rng(0).random(SIDE * SIDE, np.float32)
    views = astra.create_proj_geom("fanflat", CELL / PIXEL, CELLS, angles, SOURCE / PIXEL, DETECTOR / PIXEL)
    A = astra.OpTomo(astra.create_projector("line_fanflat", views, astra.create_vol_geom(SIDE, SIDE)))
    forward, y = timed(partial(A.matvec, x), 3)
    return "ASTRA", forward, timed(partial(A.rmatvec, y), 3)[0], "", ""


if __name__ == "__main__":
    rows = [in_new_process(ours, arguments(__doc__).device, frugal=False)]
    rows += [with_astra()] if find_spec("astra") else []
    print_table([f"{SIDE} × {SIDE}, {VIEWS} views", "A, s", "A*, s", "fbp, s", "peak MB"], rows)
