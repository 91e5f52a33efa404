"""Score deblurring with no kernel on real shake, simulated blurs, sharp photos, and a large one."""

import io
import math
import statistics
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
from measure import arguments, in_new_process, peak_megabytes, print_table, timed
from photos import Case, captured, cropped, images
from PIL import Image

from torchsfp.imaging import Restorer, deblur, estimate_kernel, kernels, psnr
from torchsfp.io import Picture, list_images, read_image, read_kernel, sample_photo, write_image
from torchsfp.operators import Blur

MARGIN = 15


def aligned_psnr(x, clean):
    """A kernel is known only up to a shift, so x is moved to fit best: by whole pixels, and then by quarters."""

    def score(moved):
        return float(psnr(*(v[..., MARGIN:-MARGIN, MARGIN:-MARGIN] for v in (moved, clean))))

    x = x.roll(max(product(range(-6, 7), repeat=2), key=lambda shift: score(x.roll(shift, (2, 3)))), (2, 3))
    spectrum, down, across = torch.fft.fft2(x), *(torch.fft.fftfreq(side, device=x.device) for side in x.shape[2:])
    quarters = product([-0.5, -0.25, 0, 0.25, 0.5], repeat=2)
    phases = ((2j * math.pi * (a * down[:, None] + b * across)).exp() for a, b in quarters)
    return max(score(torch.fft.ifft2(spectrum * phase).real) for phase in phases)


def as_jpeg(photo):
    buffer = io.BytesIO()
    Image.fromarray(Picture.of(photo).colour[..., 0]).save(buffer, "JPEG", quality=80)
    return torch.from_numpy(np.array(Image.open(buffer))).to(photo)[None, None] / 255


def simulated(data, kind, device):
    generator, cases = torch.Generator().manual_seed(0), []
    for i, scene in enumerate(images(data / "set7", device)):
        shake = torch.from_numpy(np.load(data / "kernels" / f"levin{i + 1}.npy")).float()
        kernel = (kernels.defocus(3 + i % 4) if kind == "defocus" else shake).to(device)
        y = Blur(kernel, "valid")(scene)
        y = (
            y + (0.03 if kind == "noise of 0.03" else 0.005) * torch.randn(y.shape, generator=generator).to(device)
        ).clamp(0, 1)
        cases.append(Case(as_jpeg(y) if kind == "JPEG" else y, kernel, cropped(scene, kernel)))
    return cases


def row(name, cases, restorer):
    runs = [timed(partial(deblur, case.y, restorer=restorer), 1) for case in cases]
    found = [aligned_psnr(x, case.clean) for (_, x), case in zip(runs, cases, strict=True)]
    known = statistics.mean(aligned_psnr(deblur(c.y, c.kernel, restorer=restorer), c.clean) for c in cases)
    before = statistics.mean(aligned_psnr(case.y, case.clean) for case in cases)
    return name, before, statistics.mean(found), min(found), known, statistics.median(seconds for seconds, _ in runs)


def peer_row(cases):
    """deepinv's blind Richardson–Lucy with total variation, told the kernel's size. Its blur wraps around."""
    import deepinv

    def restore(case):
        prior, size = deepinv.optim.TVPrior(), len(case.kernel)
        method = deepinv.optim.BlindRL(x_prior=prior, lambda_reg_x=0.01, kernel_size=size, use_fft=True, max_iter=200)
        return method(torch.nn.functional.pad(case.y, (16,) * 4, "reflect"))[0][..., 16:-16, 16:-16]

    runs = [timed(partial(restore, case), 1) for case in cases]
    found = [aligned_psnr(x, case.clean) for (_, x), case in zip(runs, cases, strict=True)]
    return "captured, deepinv", "", statistics.mean(found), min(found), "", statistics.median(t for t, _ in runs)


def large_photo(height, width):
    scene = torch.nn.functional.interpolate(sample_photo().tensor(), scale_factor=1.3, mode="bicubic").clamp(0, 1)
    piece = Blur(kernels.shake(45, torch.Generator().manual_seed(3)))(scene)
    photo = piece.repeat(1, 1, -(-height // piece.shape[2]), -(-width // piece.shape[3]))[..., :height, :width]
    seconds, kernel = timed(lambda: estimate_kernel(photo), 1)
    return f"{height} × {width}", kernel.shape[-1], seconds, peak_megabytes()


@torch.no_grad()
def main():
    options = arguments(__doc__, data=True)
    data, device = options.data, options.device
    learned, real = Restorer.pretrained().to(device), captured(data, device)
    rows = [row("captured, pretrained", real, learned), row("captured, classical", real, Restorer()), peer_row(real)]
    rows += [
        row(f"set7, {kind}", simulated(data, kind, device), learned)
        for kind in ("shake", "defocus", "JPEG", "noise of 0.03")
    ]
    print_table(["PSNR", "the input", "no kernel", "its worst", "the true kernel", "seconds"], rows)

    rows = []
    for folder in ("set7", "set11", "colour", "standard"):
        photos = [read_image(path).tensor().to(device) for path in list_images(data / folder)]
        with warnings.catch_warnings(action="ignore"):
            rows.append((folder, min(float(psnr(deblur(x, restorer=learned), x)) for x in photos)))
    print_table(["sharp photos", "the least PSNR against itself"], rows)
    print_table(
        ["colour photo", "kernel's side", "seconds", "peak MB"],
        [in_new_process(large_photo, *size, frugal=False) for size in ((1000, 1500), (4000, 6000))],
    )

    Path("figures").mkdir(exist_ok=True)
    for path in (path for path in list_images(data / "shaken") if not path.stem.endswith("_kernel")):
        photo, theirs = read_image(path).tensor().to(device), read_kernel(path.with_name(f"{path.stem}_kernel.png"))
        panels = [photo, *(deblur(photo, kernel, restorer=learned) for kernel in (None, theirs.to(device)))]
        write_image(f"figures/{path.stem}.jpg", Picture.of(torch.cat(panels, -1)))
    print("figures/ has each shaken photo: as it is, with no kernel, and with the kernel that others found")


if __name__ == "__main__":
    main()
