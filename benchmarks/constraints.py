"""What a restorer gains from C and Q, what it costs under a `Function`, and what its backward pass keeps."""

import tempfile
from dataclasses import replace
from importlib import import_module

import photos
import torch
from measure import arguments, in_new_process, peak_megabytes, print_table
from torch.nn.functional import avg_pool2d

from torchsfp import operators, sets
from torchsfp.imaging import Restorer, kernels, psnr
from torchsfp.training import train

LONG_EFFORT = 12


def with_sets(nets, x):
    """Each restorer is told the true size of the error without the set, and nothing with it, unless that is a C."""
    lens, radon, rows = operators.Blur(kernels.gaussian(1.5).to(x)), operators.Radon(128, 12).to(x.device), []
    places = torch.linspace(-1, 1, 128, device=x.device)
    support = ((torch.hypot(places[:, None], places) - 0.6).abs() < 0.2).float()
    rounded = [(A, (15 * A(x)).round() / 15) for A in (operators.Identity(), lens)]
    clipped = lens(x).clamp(max=0.6)
    bounds = sets.Box(clipped, clipped.masked_fill(clipped == 0.6, torch.inf))
    cases = {
        "4 bits": (x, *rounded[0], {"Q": sets.Box(rounded[0][1] - 1 / 30, rounded[0][1] + 1 / 30)}),
        "4 bits, blurred": (x, *rounded[1], {"Q": sets.Box(rounded[1][1] - 1 / 30, rounded[1][1] + 1 / 30)}),
        "clipped at 0.6, blurred": (x, lens, clipped, {"Q": bounds}),
        "a ring, from 12 views": (x * support, radon, radon(x * support), {"noise": 0.0, "C": sets.Box(0, support)}),
    }
    for name, (truth, A, y, options) in cases.items():
        cells = []
        for net in nets.values():
            plain = net(y, A, float((A(truth) - y).std()))
            plain = options["C"].project(plain) if "C" in options else plain
            cells.append(", ".join(f"{psnr(found, truth).mean():.2f}" for found in (plain, net(y, A, **options))))
        rows.append((name, *cells))
    print_table(["dB without and with the set", *nets], rows)


def counted(A):
    calls = []
    return operators.Function(lambda x: calls.append(1) or A(x), lambda y: calls.append(1) or A.adjoint(y)), calls


def products(nets, x):
    rows, radon = [], operators.Radon(128, 30).to(x.device)
    for name, net in (nets | {"untrained `dang`": Restorer.untrained(method="dang").to(x.device)}).items():
        for noise in (0.0, 0.5):
            (A, calls), y, usual = counted(radon), radon(x) + noise * torch.randn_like(radon(x)), net.settings
            score, count = psnr(net(y, A, noise), x).mean(), len(calls)
            net.settings = replace(usual, effort=LONG_EFFORT)
            longer = "" if net.denoiser is None else f"{psnr(net(y, A, noise), x).mean():.2f}"
            net.settings = usual
            rows.append((name, noise, count, f"{score:.2f}", longer))
    print_table(["under a `Function`", "noise", "products", "dB", f"dB at an effort of {LONG_EFFORT}"], rows)
    A, calls = counted(operators.Radon(64, 30))
    with tempfile.TemporaryDirectory() as run, torch.enable_grad():
        train(list(avg_pool2d(x, 2).cpu()), run, operator=A, steps=1, patch_size=64, progress=False, device="cpu")
    print(f"train(steps=1), with its validation: {len(calls)} products\n")


def backward_megabytes(data):
    """Return how far the peak of the process rises over that of a call with no gradient, after each pass."""
    import_module("torch._dynamo")  # Checkpointing loads it.
    images = photos.images(data / "colour")
    x = torch.cat([images[i % 3][..., 6 * i : 6 * i + 64, 5 * i : 5 * i + 64] for i in range(32)])
    Restorer()(y := torch.poisson(60 * x) / 60)
    before = peak_megabytes()
    found = Restorer()(y.requires_grad_())
    kept = peak_megabytes() - before
    found.sum().backward()
    return kept, peak_megabytes() - before


if __name__ == "__main__":
    options = arguments(__doc__, data=True)
    torch.manual_seed(0)
    chosen = {"classical": Restorer(), "pretrained": Restorer.pretrained().to(options.device)}
    halved = avg_pool2d(torch.cat(photos.images(options.data / "set7", options.device)), 2)
    with torch.no_grad():
        with_sets(chosen, halved)
        products(chosen, halved)
    print_table(
        ["MB of the classical graph on 32 crops", "with its backward pass"],
        [in_new_process(backward_megabytes, options.data)],
    )
