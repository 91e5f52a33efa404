"""Write random pages of print, charts and codes into a folder, to train on beside photos."""

import argparse
import string
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

COUNT, SIDE = 24, 400
FONTS = sorted(Path(matplotlib.get_data_path(), "fonts", "ttf").glob("*"))
FONTS = [path for path in FONTS if path.stem.startswith(("DejaVu", "STIXGeneral")) and "Display" not in path.stem]
LETTERS = list(3 * string.ascii_lowercase + string.ascii_uppercase + string.digits + ".,-()%" + 18 * " ")


class Page:
    """A page is drawn `fine` times as large as it is saved. At 1, its shapes have hard edges."""

    def __init__(self, rng):
        self.rng, self.fine, self.coloured = rng, int(rng.choice([1, 3, 3])), rng.random() < 0.6
        self.side, self.dark = SIDE * self.fine, rng.random() < 0.2
        ground = np.full(3, 255) if rng.random() < 0.5 else rng.integers(190, 256, 3 if self.coloured else 1)
        ground = np.broadcast_to(255 - ground if self.dark else ground, 3)
        self.image = Image.new("RGB", (self.side, self.side), tuple(ground.tolist()))
        self.pen = ImageDraw.Draw(self.image)

    def ink(self):
        plain = np.full(3, self.rng.choice([0, self.rng.integers(120)]))
        colour = self.rng.integers(256, size=3) if self.coloured and self.rng.random() < 0.6 else plain
        return tuple((255 - colour if self.dark else colour).tolist())

    def write(self, place, size, count):
        font = ImageFont.truetype(FONTS[self.rng.integers(len(FONTS))], size * self.fine)
        self.pen.text(place, "".join(self.rng.choice(LETTERS, count)), self.ink(), font)

    def print(self):
        top = 0
        while top < self.side:
            size = int(np.exp(self.rng.uniform(np.log(8), np.log(36))))
            self.write((self.rng.integers(20), top), size, 90)
            top += size * self.fine * self.rng.uniform(1.1, 1.6)

    def chart(self):
        rng, pen = self.rng, self.pen
        for place in range(0, self.side, self.fine * rng.integers(25, 80)):
            pen.line([(place, 0), (place, self.side)], (160,) * 3, self.fine)
            pen.line([(0, place), (self.side, place)], (160,) * 3, self.fine)
        for corner in rng.uniform(0, self.side, (rng.integers(5, 25), 2)):
            box = [*corner, *(corner + self.fine * rng.uniform(5, 90, 2))]
            (pen.rectangle if rng.random() < 0.6 else pen.ellipse)(box, self.ink(), self.ink(), self.fine)
        for _ in range(rng.integers(3, 9)):
            across = np.linspace(0, 1, rng.choice([8, 30, 200]))
            down = rng.random() + 0.2 * np.sin(rng.uniform(2, 30) * across + rng.uniform(0, 6))
            points = self.side * np.stack([across, down], 1)
            pen.line(points.ravel().tolist(), self.ink(), int(self.fine * rng.uniform(1, 3.5)), "curve")
        for _ in range(rng.integers(1, 4)):
            radius, ink = self.fine * rng.uniform(1, 4), self.ink()
            for centre in rng.uniform(0, self.side, (rng.integers(30, 200), 2)):
                pen.circle(centre.tolist(), radius, ink)
        for place in rng.uniform(0, self.side, (25, 2)):
            self.write(place.tolist(), int(rng.integers(8, 16)), rng.integers(1, 12))

    def code(self):
        side = self.side // 4
        for corner in side * np.indices((4, 4)).reshape(2, -1).T:
            count = self.rng.integers(10, 45)
            modules = self.rng.random((count if self.rng.random() < 0.7 else 1, count)) < 0.5
            mask = Image.fromarray(modules).resize((side - 6 * self.fine,) * 2)
            self.image.paste(self.ink(), tuple(corner.tolist()), mask)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(COUNT):
        page = Page(np.random.default_rng(seed))
        (page.print, page.chart, page.print, page.chart, page.print, page.code)[seed % 6]()
        page.image.reduce(page.fine).save(folder / f"line_art_{seed}.png")
