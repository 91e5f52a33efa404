"""This states the measured CT and MRI scans as problems."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.nn.functional import avg_pool1d, interpolate

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import coil_maps


@dataclass
class Scan:
    A: operators.Operator
    y: torch.Tensor
    share: float
    """Of ‖y‖, that Ax may miss y by."""
    truth: torch.Tensor

    @property
    def problem(self):
        fits = sets.Ball(self.y, self.share * float(self.y.norm()))
        return sfp.Problem(self.A, None if self.y.is_complex() else sets.Box(0), fits)

    def score(self, x):
        """For MRI the PSNR of the magnitude on the head; for CT Matthews' correlation after Otsu's threshold."""
        if x.is_complex():
            errors = (x.abs() - self.truth)[self.truth > self.truth.max() / 10]
            return float(10 * (self.truth.max() ** 2 / errors.square().mean()).log10())
        from skimage.filters import threshold_otsu

        image = interpolate(x, 512, mode="bilinear").cpu().numpy().ravel()
        return float(np.corrcoef(image > threshold_otsu(image), self.truth.numpy().ravel())[0, 1])


def ct(path, degrees=360, device="cpu"):
    """At 128 × 128, from every second view within `degrees`, with the cells binned by 4."""
    file = np.load(path)
    views = np.flatnonzero(file["degrees"] - file["degrees"][0] <= degrees)[::2]
    geometry = {"source_distance": 410.66, "detector_distance": 553.74 - 410.66, "cell_size": 0.8, "cells": 140}
    A = operators.FanBeam(128, -np.deg2rad(file["degrees"][views]), pixel_size=4 * 0.1483223, **geometry)
    y = avg_pool1d(torch.from_numpy(file["sinogram"][views]).float(), 4)[None, None]
    return Scan(A.to(device), y.to(device), 0.005, torch.from_numpy(file["material"]))


def mri(path, device="cpu"):
    """A sixth of k-space at random, denser near the centre, with the central 24 × 24 whole."""
    full = torch.fft.ifftshift(torch.from_numpy(np.load(path)).to(torch.complex64), (-2, -1))[None]
    down, across = (torch.fft.fftfreq(side) for side in full.shape[-2:])
    centre = ((down * len(down) + 0.5).abs() < 12)[:, None] & ((across * len(across) + 0.5).abs() < 12)
    order = (
        torch.rand(centre.shape, generator=torch.Generator().manual_seed(0))
        * (0.2 + torch.hypot(down[:, None], across)) ** 2
    )
    mask = order * ~centre <= (order * ~centre).quantile(1 / 6)
    # The scan's image is centred too, which in k-space is a sign that alternates.
    images = torch.fft.fftshift(torch.fft.ifft2(full, norm="ortho"), (-2, -1)).to(device)
    y = operators.Fourier(mask.to(device))(images)
    return Scan(
        operators.Fourier(mask.to(device)) @ operators.Coils(coil_maps(y)), y, 0.06, images.norm(dim=1, keepdim=True)
    )
