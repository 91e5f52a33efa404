"""This module defines the command `torchsfp demo`."""

import time
from pathlib import Path
from typing import Annotated

from typer import Option

from torchsfp.cli.options import Device

NOISE = 0.01
"""The demo adds noise of this standard deviation to its blurred photo."""


def demo(
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="The picture to write. [default: torchsfp-demo.png, numbered if taken]"),
    ] = None,
    model: Annotated[str, Option(help="classical, pretrained, or a model file.")] = "pretrained",
    device: Device = None,
    force: Annotated[bool, Option("--force", help="Replace the picture if it exists.")] = False,
) -> None:
    """Blur a photo, restore it with its kernel and with none, and write the three side by side."""
    import torch

    from torchsfp.cli.destinations import check_free
    from torchsfp.cli.restoration import choose_restorer
    from torchsfp.cli.scores import scores
    from torchsfp.imaging import deblur, kernels
    from torchsfp.io import Picture, sample_photo, write_image
    from torchsfp.operators import Blur
    from torchsfp.ranks import choose_device

    target, number = output or Path("torchsfp-demo.png"), 1
    while output is None and not force and target.exists():
        number += 1
        target = Path(f"torchsfp-demo-{number}.png")
    check_free(target, force)
    where = choose_device(device)
    restorer = choose_restorer(model).to(where)
    generator, scene = torch.Generator().manual_seed(3), sample_photo().tensor()
    kernel = kernels.shake(25, generator)
    sharp, blurred = scene[..., 12:-12, 12:-12], Blur(kernel, "valid")(scene)
    blurred = (blurred + NOISE * torch.randn(blurred.shape, generator=generator)).clamp(0, 1)
    print(f"blurred:         {scores(blurred, sharp)}")
    panels = [blurred]
    for name, given in (("with its kernel:", kernel.to(where)), ("with no kernel: ", None)):
        start = time.perf_counter()
        with torch.no_grad():
            restored = deblur(blurred.to(where), given, noise=NOISE, restorer=restorer).cpu()
        print(f"{name} {scores(restored, sharp)}, in {time.perf_counter() - start:.1f} s on {where}")
        panels += [torch.ones_like(blurred[..., :8]), restored]
    target.parent.mkdir(parents=True, exist_ok=True)
    write_image(target, Picture.of(torch.cat(panels, -1)))
    print(f"wrote {target}")
