"""Score the restorers on complex scans from one coil and from many."""

import statistics
from functools import partial

import numpy as np
import scans
import torch
from measure import arguments, print_table, timed

from torchsfp import operators
from torchsfp.imaging import Restorer, psnr
from torchsfp.imaging.mri import scanner
from torchsfp.io import read_k_space_mask


def cases(data, device):
    """For each title, a list of the measurement, its operator, its stated noise and the score of a result."""
    mask = read_k_space_mask(data / "mask_20.png").to(device)
    slices = [torch.from_numpy(np.load(path)["image"]) for path in sorted((data / "complex").glob("*.npz"))]
    coils = scans.mri(data / "coils.npy", device)

    def sampled(x):
        A = operators.Fourier(mask)
        return A(x), A, 0.0, lambda found: float(psnr(found, x))

    return {
        "complex, 20% radial": [sampled(x.to(device, torch.complex64)[None, None]) for x in slices],
        "coils, a sixth, noise not given": [(coils.y, coils.A, None, coils.score)],
    }


def awkward_scans(data, device):
    """The whole scan with its echo 8 rows off centre, and half of its lines in a field of 130 columns for 180."""
    kspace = torch.from_numpy(np.load(data / "coils.npy")).to(device, torch.complex64)
    images = torch.fft.ifft2(scanner.uncentred(kspace[None]), norm="ortho")
    folded = images.new_zeros(*images.shape[:3], 130).index_add(
        3, (torch.arange(180, device=device) - 25) % 130, images
    )
    columns = (130 * torch.fft.fftfreq(130, device=device)).round()
    lines = (columns % 2 == 0) | (columns.abs() <= 12)
    works = {}
    for title, whole, mask, rows in (
        ("coils, whole, off centre", images, 1, 8),
        ("coils, folded, half", folded, lines, 0),
    ):
        y = mask * torch.fft.fft2(whole, norm="ortho").roll(rows, 2)
        A = scanner.operator_of(y, unfolds=True)
        score = scans.Scan(A, y, 0.0, whole.norm(dim=1, keepdim=True)).score
        works[title] = [(y, A, None, lambda x, score=score: score(scanner.joined_sets(x)))]
    return works


def scored(restore, listed):
    runs = [(timed(partial(restore, y, A, noise), 1), score) for y, A, noise, score in listed]
    decibels, seconds = (statistics.mean(v) for v in zip(*((score(x), took) for (took, x), score in runs), strict=True))
    return f"{decibels:.2f} in {seconds:.2f} s"


if __name__ == "__main__":
    options = arguments(__doc__, data=True)
    torch.manual_seed(0)
    torch.set_grad_enabled(False)
    models = lambda y, A, _: A.adjoint(y), Restorer(), Restorer.pretrained("mri").to(options.device)
    works = cases(options.data / "mri", options.device) | awkward_scans(options.data / "mri", options.device)
    rows = [(title, *(scored(model, listed) for model in models)) for title, listed in works.items()]
    print_table(["dB, and the time an image", "zero-filled", "classical", "mri"], rows)
