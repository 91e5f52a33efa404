"""The measurements on which the files in `release_3` were scored by the release that wrote them."""

import torch

from torchsfp import operators
from torchsfp.imaging import gaussian_kernel, psnr


def scene(side=48, seed=0):
    """Discs on a ramp, with a fine texture."""
    rows, columns = torch.meshgrid(*[torch.linspace(0, 1, side)] * 2, indexing="ij")
    x = 0.3 + 0.2 * rows + 0.04 * (40 * rows * columns + seed).sin()
    for i in range(seed, seed + 6):
        inside = torch.hypot(rows - (0.37 * i + 0.2) % 1, columns - (0.61 * i + 0.3) % 1) < 0.1 + 0.02 * (i % 5)
        x = x + inside * 0.15 * (i % 3 - 0.8)
    return x.clamp(0, 1)[None, None]


def scores(net):
    x, steps = scene(), torch.arange(48 * 48.0).reshape(48, 48)
    kept, low = (steps.square() * 0.37).sin() > 0, torch.fft.fftfreq(48).abs() < 0.1
    sampled, radon = kept | (low & low[:, None]), operators.Radon(48, 20)
    cases = {
        "noise": (x, operators.Identity(), 0.05),
        "blur": (x, operators.Blur(gaussian_kernel((1.0, 1.5))), 0.01),
        "mask": (x, operators.Mask(kept), 0.0),
        "fourier": (x, operators.Fourier(sampled, real_input=True), 0.01),
        "complex": (x * (1j * steps / 2000).exp(), operators.Fourier(sampled), 0.01),
        "radon": (x, radon, 0.1),
        "function": (x, operators.Function(radon, radon.adjoint), 0.0),
    }
    found = {}
    for name, (truth, A, noise) in cases.items():
        y = A(truth)
        y = y + noise * 2**0.5 * (0.71 * torch.arange(y.numel()).double().square()).sin().float().reshape(y.shape)
        with torch.no_grad():
            found[name] = round(float(psnr(net(y, A, noise), truth)), 3)
    return found
