"""Score the restorers against deepinv's ADMM with total variation, and on colour, noise and other degradations."""

import statistics
from functools import partial
from unittest.mock import patch

import photos
import torch
from measure import arguments, print_table, timed
from torch.nn.functional import conv2d, pad

from torchsfp import operators
from torchsfp.imaging import Restorer, deblur, kernels, psnr
from torchsfp.io import read_image, read_kernel


def peer(case):
    import deepinv

    step, weight = (5, 0.005) if (case.noise or 0) > 0.02 else (20, 0.0012)
    margin = 0 if case.noise else len(case.kernel)
    y = pad(case.y, (margin,) * 4, "replicate")
    prior, fit = deepinv.optim.TVPrior(n_it_max=20), deepinv.optim.L2()
    method = deepinv.optim.ADMM(prior=prior, data_fidelity=fit, stepsize=step, lambda_reg=weight, max_iter=25)
    x = method(y, deepinv.physics.BlurFFT(y.shape[1:], case.kernel[None, None], device=y.device))
    return pad(x, (-margin,) * 4)


def ours(restorer, case):
    if case.noise is None:
        return deblur(case.y, case.kernel, restorer=restorer)
    return restorer(case.y, operators.Blur(case.kernel), case.noise)


def deblurring(restorers, data, device):
    suites = {f"set7, σ = {sigma}": photos.blurred(data, "set7", sigma, device) for sigma in (2.55, 7.65)}
    solvers = {"deepinv": peer} | {name: partial(ours, restorer) for name, restorer in restorers.items()}
    rows = []
    for title, cases in (suites | {"captured": photos.captured(data, device)}).items():
        times = {}
        for name, solver in solvers.items():
            solver(cases[0])
            seconds, results = zip(*(timed(partial(solver, case), 1) for case in cases), strict=True)
            times[name], score = statistics.mean(seconds), statistics.mean(map(photos.Case.score, cases, results))
            rows.append((title, name, f"{score:.2f}", 1e3 * times[name], times["deepinv"] / times[name]))
    print_table(["photos", "restorer", "PSNR", "ms an image", "speed-up"], rows)


def malvar(y):
    """Malvar, He and Cutler's linear filters (2004), for an RGGB mosaic (1, 3, H, W)."""
    quarters = {  # Each filter is symmetric. These are its middle row and the two below, from the middle column on.
        "green": [[4, 2, -1], [2, 0, 0], [-1, 0, 0]],
        "across": [[5, 4, -1], [0, -1, 0], [0.5, 0, 0]],
        "down": [[5, 0, 0.5], [4, -1, 0], [-1, 0, 0]],
        "diagonal": [[6, 0, -1.5], [0, 2, 0], [-1.5, 0, 0]],
    }
    raw, mirror = y.sum(1, keepdim=True), [2, 1, 0, 1, 2]
    filters = y.new_tensor(list(quarters.values()))[:, mirror][..., mirror] / 8
    green, across, down, diagonal = conv2d(pad(raw, (2,) * 4, "reflect"), filters[:, None])[0]
    own, x = raw[0, 0], torch.empty_like(y)
    cells = [(own, green, diagonal), (across, own, down), (down, own, across), (diagonal, green, own)]
    for place, colours in enumerate(cells):
        pixels = (..., slice(place // 2, None, 2), slice(place % 2, None, 2))
        x[pixels] = torch.stack(colours)[pixels]
    return x


def other_degradations(restorers, data, device):
    torch.manual_seed(0)
    grey, colour = (photos.images(data / folder, device) for folder in ("set7", "colour"))

    def measured(images, A, noise):
        return [(A.to(device)(x) + noise * torch.randn_like(A(x)), A, noise, x) for x in images]

    tasks = {
        "set7, noise of σ = 25": measured(grey, operators.Identity(), 25 / 255),
        "colour, noise of σ = 25": measured(colour, operators.Identity(), 25 / 255),
        **{
            f"colour, blurred, σ = {sigma}": [
                (case.y, operators.Blur(case.kernel), case.noise, case.clean)
                for case in photos.blurred(data, "colour", sigma, device)
            ]
            for sigma in (2.55, 7.65)
        },
        "colour, Bayer mosaic": measured(colour, operators.Bayer(), 0.0),
        "both, defocus of radius 4": measured(grey + colour, operators.Blur(kernels.defocus(4)), 0.01),
        "both, 50% inpainting": measured(grey + colour, operators.Mask(torch.rand(256, 256) < 0.5), 0.01),
        "both, 2× super-resolution": measured(grey + colour, operators.Downsample(2), 0.01),
    }
    solvers = restorers | {"with ensemble": partial(restorers["pretrained"], ensemble=True)}
    rows = [
        [title] + [f"{statistics.mean(float(psnr(f(*case), x)) for *case, x in cases):.2f}" for f in solvers.values()]
        for title, cases in tasks.items()
    ]
    print_table(["PSNR", *solvers], rows)
    linear = statistics.mean(float(psnr(malvar(y), x)) for y, *_, x in tasks["colour, Bayer mosaic"])
    print(f"Malvar's linear filter on that mosaic: {linear:.2f} dB")


def smooth_shading(restorers, data, device):
    """What the spline for smooth shading adds, on real photos under a simulated blur and noise."""
    torch.manual_seed(0)
    kernel = read_kernel(data / "kernels" / "levin2.npy").to(device)
    scenes = [read_image(path).tensor().to(device) for path in sorted((data / "camera_jpeg" / "clean").iterdir())]
    truths, rows = [photos.cropped(x, kernel) for x in scenes], []
    for noise in (0.002, 0.01):
        shots = [photos.shot(x, kernel, noise * torch.randn_like(photos.cropped(x, kernel))) for x in scenes]
        for name, restorer in restorers.items():

            def scores(restorer=restorer, shots=shots):
                pairs = zip(shots, truths, strict=True)
                return torch.cat([psnr(deblur(y, kernel, restorer=restorer), x) for y, x in pairs])

            with patch("torchsfp.imaging.deblurring.photo.with_smooth_shading", lambda x, *_: x):
                without = scores()
            gains = scores() - without
            rows.append((f"noise of {noise}, {name}", *(f"{v:+.2f}" for v in (gains.mean(), gains.min(), gains.max()))))
    print_table(["dB added by the spline", "mean", "least", "most"], rows)


if __name__ == "__main__":
    options = arguments(__doc__, data=True)
    chosen = {"classical": Restorer(), "pretrained": Restorer.pretrained().to(options.device)}
    with torch.no_grad():
        deblurring(chosen, options.data, options.device)
        other_degradations(chosen, options.data, options.device)
        smooth_shading(chosen, options.data, options.device)
