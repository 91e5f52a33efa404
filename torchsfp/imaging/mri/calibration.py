"""The calibration region of k-space: the fully sampled box about the echo, from which the coils' maps are found."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.linalg import match_precision, peak

LEAST_REACH, MOST_REACH = 2, 11
"""The box reaches this many frequencies to each side of its centre. More would put the image's detail into the maps."""
OFF_CENTRE = 1.3
"""The box lies about the strongest frequency, and not about 0, if its window then holds so many times the energy."""


@dataclass(frozen=True)
class Calibration:
    """A box of frequencies, by its reach and its centre, down and across."""

    reach: tuple[int, int]
    centre: tuple[int, int] = (0, 0)

    @staticmethod
    def of(kspace: Tensor, sample: int) -> "Calibration":
        """Find it in the k-space (coils, H, W) of this sample."""
        energy = (kspace.detach() / peak(kspace[None])[0]).abs().square().sum(0).cpu()
        if not energy.isfinite().all():
            raise ValueError("kspace has NaN or infinite entries: set those that were not sampled to 0")
        _check_layout(energy, sample)
        row, column = divmod(int(energy.argmax()), energy.shape[1])
        usual, at_echo = (_largest_box(energy, centre) for centre in ((0, 0), (row, column)))
        held = [0.0 if box is None else float((box.window(energy) ** 2 * energy).sum()) for box in (usual, at_echo)]
        if (found := at_echo if held[1] > OFF_CENTRE * held[0] else usual) is None:
            raise ValueError(
                f"sample {sample} of kspace has no fully sampled centre: coil maps need all of the "
                f"{2 * LEAST_REACH + 1}×{2 * LEAST_REACH + 1} lowest frequencies, and 24×24 are usual"
            )
        return found

    def window(self, kspace: Tensor) -> Tensor:
        """Return Hann's window on the box, (H, W)."""
        rows, columns = (
            (_distances(side, centre) / min(reach + 1, MOST_REACH)).clamp(max=1).mul(math.pi / 2).cos().square()
            for side, reach, centre in zip(kspace.shape[-2:], self.reach, self.centre, strict=True)
        )
        return match_precision(rows[:, None] * columns, kspace)

    def cut(self, kspace: Tensor) -> Tensor:
        """Cut the box out, with its centre in the middle."""
        shifts = [reach - centre for reach, centre in zip(self.reach, self.centre, strict=True)]
        return kspace.roll(shifts, (-2, -1))[..., : 2 * self.reach[0] + 1, : 2 * self.reach[1] + 1]


def _distances(side: int, centre: int = 0) -> Tensor:
    return (torch.fft.fftfreq(side, device="cpu") * side).abs().round().roll(centre)


def _check_layout(energy: Tensor, sample: int) -> None:
    height, width = energy.shape
    low = (_distances(height) < height / 8)[:, None] & (_distances(width) < width / 8)
    if torch.fft.ifftshift(energy)[low].sum() > 4 * energy[low].sum():
        raise ValueError(
            f"sample {sample} of kspace has no sampled centre at index 0, and its energy lies in the middle: if it is "
            "centred, apply torch.fft.ifftshift to its last two dimensions"
        )


def _largest_box(energy: Tensor, centre: tuple[int, int]) -> Calibration | None:
    """Return the largest box about this centre that is sampled whole."""
    down, across = (_distances(side, place) for side, place in zip(energy.shape, centre, strict=True))
    most = [min(MOST_REACH, (side - 1) // 2) for side in energy.shape]
    boxes = [(a, b) for a in range(LEAST_REACH, most[0] + 1) for b in range(LEAST_REACH, most[1] + 1)]
    whole = [(a, b) for a, b in boxes if energy[down <= a][:, across <= b].all()]
    return Calibration(max(whole, key=math.prod), centre) if whole else None
