"""The restorers against deepinv's ADMM with total variation, and against each other on other degradations."""

import statistics
from functools import partial

import photos
import torch
from measure import arguments, print_table, timed
from torch.nn.functional import pad

from torchsfp import operators
from torchsfp.imaging import Restorer, deblur, kernels, psnr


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
    suites = {f"set7, σ = {sigma}": photos.set7(data, sigma, device) for sigma in (2.55, 7.65)}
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


def other_degradations(restorers, data, device):
    """On set7 and the colour photos, with noise of 0.01."""
    torch.manual_seed(0)
    images = photos.images(data / "set7", device) + photos.images(data / "colour", device)
    tasks = {
        "defocus of radius 4": operators.Blur(kernels.defocus(4)),
        "50% inpainting": operators.Mask(torch.rand(256, 256) < 0.5),
        "2× super-resolution": operators.Downsample(2),
    }
    rows = []
    for title, A in tasks.items():
        measured = [A.to(device)(x) for x in images]
        pairs = [(y + 0.01 * torch.randn_like(y), x) for y, x in zip(measured, images, strict=True)]
        first, second = (statistics.mean(float(psnr(r(y, A, 0.01), x)) for y, x in pairs) for r in restorers.values())
        rows.append((title, f"{first:.2f}", f"{second:.2f}", f"{second - first:.2f}"))
    print_table(["PSNR", *restorers, "gain"], rows)


if __name__ == "__main__":
    options = arguments(__doc__, data=True)
    chosen = {"classical": Restorer(), "pretrained": Restorer.pretrained().to(options.device)}
    with torch.no_grad():
        deblurring(chosen, options.data, options.device)
        other_degradations(chosen, options.data, options.device)
