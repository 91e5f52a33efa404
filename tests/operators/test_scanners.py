"""Tomography against the closed form for discs, and coils against a simulated scan."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchsfp as sfp
from torchsfp import operators, sets
from torchsfp.imaging import coil_maps
from torchsfp.operators import rays

SIZE, PIXEL, CENTRE, RADIUS = (48, 64), 0.5, (4.0, -2.5), 7.0
FAN = {"source_distance": 40.0, "detector_distance": 20.0, "cells": 120, "cell_size": 0.6, "pixel_size": PIXEL}


def disc():
    """With x to the right and y up, in the unit of the geometry."""
    y, x = (PIXEL * (torch.arange(side, dtype=torch.float64) - (side - 1) / 2) for side in SIZE)
    return (0.5 + (RADIUS - torch.hypot(x - CENTRE[0], -y[:, None] - CENTRE[1])) / PIXEL).clamp(0, 1)[None, None]


def chords(angles, places, source, detector):
    """Each ray's length within the disc. The view at angle a is the view at 0 of the disc turned by a."""
    a, (x, y) = angles[:, None], CENTRE
    across, depth = x * a.cos() - y * a.sin(), source + x * a.sin() + y * a.cos()
    miss = (across * (source + detector) - depth * places) / torch.hypot(places, torch.tensor(source + detector))
    return 2 * (RADIUS**2 - miss**2).relu().sqrt()[None, None]


@pytest.fixture(params=["stored", "streamed"])
def storage(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(rays, "MOST_STORED", 0)


@pytest.mark.usefixtures("storage")
def test_projections_of_a_disc():
    angles = torch.linspace(0, 6, 11, dtype=torch.float64)
    fan = chords(angles, 0.6 * (torch.arange(120.0) - 59.5), 40, 20)
    parallel = chords(angles, PIXEL * (torch.arange(90.0) - 44.5), 1e9, 0) / PIXEL
    radon = operators.Radon(SIZE, angles, detectors=90)
    for A, expected in ((operators.FanBeam(SIZE, angles, **FAN), fan), (radon, parallel)):
        assert (A(disc()) - expected).norm() < 0.02 * expected.norm()
    far = operators.FanBeam(SIZE, angles, source_distance=1e9, detector_distance=0, cells=90)
    assert_close(far(disc()), radon(disc()), rtol=0, atol=1e-5)


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("size", [(5, 9), (9, 5), (1, 1)])
@pytest.mark.host
def test_weights_that_are_computed_in_each_product_are_the_stored_ones(monkeypatch, size, compiled):
    def build():
        return operators.Radon(size, 8, detectors=13), operators.FanBeam(
            size, 9, source_distance=6, detector_distance=1
        )

    stored, x = build(), torch.randn(2, 2, *size, dtype=torch.complex128)
    monkeypatch.setattr(rays, "MOST_STORED", 0)
    monkeypatch.setattr(rays, "readable", lambda _: compiled)
    for A, streamed in zip(stored, build(), strict=True):
        assert_close(streamed(x), y := A(x))
        assert_close(streamed.bind(x).adjoint(y), A.adjoint(y))
        assert streamed(x[:0]).shape == y[:0].shape


@pytest.mark.usefixtures("storage")
def test_the_adjoint_is_exact_and_is_the_gradient():
    A, x = operators.FanBeam(SIZE, 7, **FAN), torch.randn(2, 2, *SIZE, dtype=torch.float64, requires_grad=True)
    y = torch.randn_like(A(x))
    assert_close((A(x) * y).sum(), (x * A.adjoint(y)).sum(), rtol=1e-12, atol=0)
    assert_close(torch.autograd.grad(A(x), x, y)[0], A.adjoint(y))


@pytest.mark.parametrize(
    "build",
    [
        lambda: operators.Radon(SIZE, 90),
        lambda: operators.Radon(SIZE, torch.arange(100) * 2.39996),
        lambda: operators.FanBeam(SIZE, 180, **FAN),
        lambda: operators.FanBeam(SIZE, -torch.linspace(1, 1 + math.pi + 1.2, 140), **FAN),
    ],
    ids=["half a turn", "golden angles", "a turn", "a short scan"],
)
def test_filtered_back_projection_gives_the_disc(build):
    A = build()
    found = A.fbp(A(disc()))
    assert (found - disc()).norm() < 0.1 * disc().norm()
    assert float(found[disc() == 1].mean()) == pytest.approx(1, abs=0.015)


def test_bad_geometry_is_named():
    with pytest.raises(ValueError, match="one unit"):
        operators.FanBeam(64, 9, source_distance=0.4, detector_distance=0.1)
    with pytest.warns(UserWarning, match="degrees"):
        operators.Radon(4, torch.arange(0, 180, 20))


def scanned(mask):
    y, x = torch.meshgrid(*(torch.linspace(-1, 1, side) for side in SIZE), indexing="ij")
    maps = torch.stack(
        [(-((y - a) ** 2 + (x - b) ** 2) / 2 + 1j * (a * x + b)).exp() for a in (-1, 1) for b in (-1, 1)]
    )
    maps = maps / maps.norm(dim=0)
    return (operators.Fourier(mask) @ operators.Coils(maps))(disc().float())


def test_a_scan_is_restored_from_its_own_maps():
    mask = torch.rand(SIZE) < 0.15
    mask |= (torch.fft.fftfreq(48).abs() < 0.2)[:, None] & (torch.fft.fftfreq(64).abs() < 0.15)
    y = scanned(mask)
    A = operators.Fourier(mask) @ operators.Coils(coil_maps(y))
    solution = sfp.minimize(
        sfp.objectives.TotalVariation(), sfp.Problem(A, Q=sets.Ball(y, 0.05 * y.norm())), rtol=1e-3, max_iterations=1000
    )
    assert solution.solved.all()
    assert (solution.x.abs() - disc()).norm() < 0.5 * (A.adjoint(y).abs() - disc()).norm()


def test_k_space_without_a_centre_is_named():
    mask = torch.ones(SIZE, dtype=torch.bool)
    with pytest.raises(ValueError, match="ifftshift"):
        coil_maps(torch.fft.fftshift(scanned(mask), (-2, -1)))
    mask[1::2] = False
    with pytest.raises(ValueError, match="no fully sampled centre"):
        coil_maps(scanned(mask))


@pytest.mark.parametrize("fan", [False, True])
def test_an_offset_axis_shifts_the_views(fan):
    def scan(cells, offset):
        if not fan:
            return operators.Radon(32, 90, detectors=cells, axis_offset=offset)
        geometry = {"source_distance": 9.0, "detector_distance": 4.0, "pixel_size": 0.1, "cell_size": 0.15}
        return operators.FanBeam(32, 120, cells=cells, axis_offset=0.15 * offset, **geometry)

    places = torch.linspace(-1, 1, 32)
    x = (-12 * ((places - 0.2).square() + places[:, None].square())).exp()[None, None]
    assert_close(scan(50, 3)(x), scan(56, 0)(x)[..., :50])
    for A in (scan(50, -2.5), scan(None, 7.3)):
        assert_close(A.fbp(A(x)), x, rtol=0, atol=0.03)
    for offset in (30, math.nan):
        with pytest.raises(ValueError, match="axis_offset"):
            scan(50, offset)
