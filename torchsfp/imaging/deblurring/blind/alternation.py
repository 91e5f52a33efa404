"""At each scale, the search finds the edges under a kernel, then the kernel under those edges, and repeats."""

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2
from torch.nn.functional import pad

from torchsfp.imaging.deblurring.blind.fit import fitted_kernel
from torchsfp.imaging.deblurring.blind.settings import SETTINGS
from torchsfp.imaging.deblurring.blind.support import centred, pruned, resized
from torchsfp.operators import Gradient
from torchsfp.operators.blur import fast_size, power_of, spectrum_of

GRADIENT = Gradient("circular")


def alternate(photo: Tensor, seen: Tensor, kernel: Tensor, noise: float) -> tuple[Tensor, Tensor]:
    """Improve a kernel (n, n) on a grey photo (H, W), of which only the pixels that are `seen` count.

    It also returns the sharp image's gradient (2, H, W), which is 0 off its edges. The price of an edge falls from
    round to round, so that the strongest edges lead (Xu, Zheng and Jia 2013). All that lies past the borders, or is
    not seen, is filled in with the last round's blurred image.
    """
    (height, width), n = photo.shape, len(kernel)
    size = (fast_size(height + n + 3), fast_size(width + n + 3))
    y, seen = wrapped(photo, size), pad(seen, (0, size[1] - width, 0, size[0] - height))
    both_seen = torch.stack([seen & seen.roll(-1, 0), seen & seen.roll(-1, 1)])
    energy = float((GRADIENT(y[None])[0].square() * both_seen).sum() / seen.sum().clamp(min=1)) + 1e-9
    first, last = (max(price * energy**SETTINGS.adaptation, noise**2) for price in SETTINGS.prices)
    for count in range(SETTINGS.rounds):
        blur = spectrum_of(kernel, size)
        x = _flat_regions(y, blur, first * (last / first) ** (count / (SETTINGS.rounds - 1)))
        y = torch.where(seen, y, irfft2(blur * rfft2(x), size))
        edges = _kept(GRADIENT(x[None])[0], 4 * last)
        sharp = rfft2(edges)
        blurred = rfft2(torch.where(both_seen, GRADIENT(y[None])[0], irfft2(blur * sharp, size)))
        kernel = fitted_kernel(sharp, blurred, size, kernel, noise**2 / energy)
        kernel = resized(centred(pruned(kernel, SETTINGS.faint[0])), n)
    return kernel, (edges * both_seen)[:, :height, :width]


def _flat_regions(y: Tensor, blur: Tensor, price: float) -> Tensor:
    """Find an x with a low ‖k ∗ x - y‖² + price · ‖∇x‖₀, by half-quadratic splitting (Xu, Lu, Xu and Jia 2011)."""
    pulled, gram, laplacian = blur.conj() * rfft2(y), power_of(blur), GRADIENT.envelope(y[None])
    x, stiffness = y, 2 * price
    while stiffness < SETTINGS.stiffest:
        edges = _kept(GRADIENT(x[None])[0], price / stiffness)
        wanted = torch.add(pulled, rfft2(GRADIENT.adjoint(edges[None])[0]), alpha=stiffness)
        x = irfft2(wanted * (1 / (gram + stiffness * laplacian)), y.shape)
        stiffness *= 2
    return x


def _kept(steps: Tensor, least: float) -> Tensor:
    """Keep the gradients (2, H, W) whose squared length exceeds `least`, and set the others to 0."""
    down, across = steps
    return steps * torch.addcmul(down.square(), across, across).gt_(least)


def wrapped(photo: Tensor, size: tuple[int, int]) -> Tensor:
    """Extend the photo to a periodic image, by fading from each border to the opposite one."""
    for length in size:
        fade = torch.linspace(0, 1, length - len(photo) + 2, dtype=photo.dtype, device=photo.device)[1:-1, None]
        photo = torch.cat([photo, torch.lerp(photo[-1:], photo[:1], fade)]).T
    return photo.contiguous()
