"""Score the restorers against deepinv's ADMM with total variation, and on colour, noise and other degradations."""

import statistics
from functools import partial

import photos
import torch
from measure import arguments, print_table, timed
from torch.nn.functional import conv2d, pad

from torchsfp import operators
from torchsfp.imaging import Restorer, deblur, kernels, psnr
from torchsfp.io import read_kernel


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


def exact_kernels(restorers, data, device):
    """What `deblur` loses if it is not told the noise, and so must find that the kernel has no error."""
    torch.manual_seed(0)
    shakes, cases = [read_kernel(data / "kernels" / f"levin{i}.npy").to(device) for i in range(1, 8)], []
    for x, kernel in zip(photos.images(data / "set7", device), shakes, strict=True):
        y = operators.Blur(kernel, "valid")(x)
        cases.append((y + 0.002 * torch.randn_like(y), kernel, photos.cropped(x, kernel)))
    rows = []
    for name, net in restorers.items():
        found, told = (
            torch.cat([psnr(deblur(y, kernel, restorer=net, noise=noise), x) for y, kernel, x in cases])
            for noise in (None, 0.002)
        )
        rows.append((name, f"{told.mean():.2f}", f"{found.mean():.2f}", f"{(told - found).max():.2f}"))
    print_table(["dB under an exact kernel", "noise of 0.002 given", "not given", "the largest loss"], rows)


if __name__ == "__main__":
    options = arguments(__doc__, data=True)
    chosen = {"classical": Restorer(), "pretrained": Restorer.pretrained().to(options.device)}
    with torch.no_grad():
        deblurring(chosen, options.data, options.device)
        other_degradations(chosen, options.data, options.device)
        exact_kernels(chosen, options.data, options.device)
