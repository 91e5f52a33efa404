"""A kernel that the search has found is tried out: the photo is restored under it, and under no blur."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.imaging.deblurring.blind.settings import SETTINGS
from torchsfp.imaging.noise import Noise
from torchsfp.imaging.restorer import Restorer
from torchsfp.operators import Blur, Gradient, Mask


@dataclass
class Trial:
    """What restoring a photo under a kernel does to it."""

    misfit: float
    """How far the result, blurred again, lies from the photo, over the noise. It is large if no image in range fits."""
    spread: float
    """How widely its gradient is spread, over how widely the photo's is. Undoing a true blur gathers it in edges."""
    change: float
    """How far it lies from the photo, over the photo's contrast."""

    @staticmethod
    def of(photo: Tensor, seen: Tensor, kernel: Tensor, noise: float) -> "Trial":
        """Try the kernel on the pixels of a grey photo (H, W) that are `seen`."""
        size = float(photo.max() - photo.min()) + 1e-9
        y, blur, mask = ((photo - photo.min()) / size)[None, None], Blur(kernel, "reflect"), Mask(seen)

        def slopes(image: Tensor) -> Tensor:
            return Gradient()(image).square().sum(1).sqrt()[0, 0][seen] + 1e-9

        def spread(image: Tensor) -> Tensor:
            return (lengths := slopes(image)).mean() / lengths.square().mean().sqrt()

        def size_of(image: Tensor) -> Tensor:
            return image[0, 0][seen].std() + 1e-9

        level = ((noise / size) ** 2 + SETTINGS.trial_error**2 * slopes(y).square().mean()).sqrt()
        restorer = Restorer(iterations=SETTINGS.trial_iterations)
        sharp, plain = (restorer(y * seen, A, Noise(level[None]), clip=True) for A in (mask @ blur, mask))
        measures = size_of(blur(sharp) - y) / level, spread(sharp) / spread(plain), size_of(sharp - y) / size_of(y)
        return Trial(*torch.stack(measures).tolist())

    def refutes(self) -> bool:
        return self.misfit > SETTINGS.most_misfit or self.spread > SETTINGS.most_spread

    def confirms(self) -> bool:
        return not self.refutes() and self.spread < SETTINGS.sure_spread and self.change < SETTINGS.sure_change
