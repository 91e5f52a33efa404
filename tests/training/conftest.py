import pytest
import torch

from torchsfp.imaging.files import Picture, write_image


@pytest.fixture(scope="session")
def images(tmp_path_factory):
    """Rectangles on ramps, from integers alone: a checkpoint of the first release holds their fingerprint."""
    folder, steps = tmp_path_factory.mktemp("images"), torch.arange(80)
    for i in range(6):
        image = (steps[:, None] * (i % 3) + steps + 40).expand(3, -1, -1).clone()
        for k in range(1, 40):
            top, left = (k * k * 7 + i * 13) % 76, (k * 31 + i * k * 5) % 76
            image[:, top : top + 3 + k * 5 % 17, left : left + 3 + k * 3 % 19] = (k * 53 + i * 29) % 230
        image[0] += 9
        write_image(folder / f"{i}.png", Picture(image.clamp(max=255).permute(1, 2, 0).to(torch.uint8).numpy()))
    return folder
