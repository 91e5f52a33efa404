"""Train a restorer and a torchvision classifier end to end, to tell which way up a blurred patch is."""

import torch
from common import arguments, print_table, show_images
from torch import nn
from torchvision import models
from torchvision.transforms import v2
from torchvision.utils import make_grid

from torchsfp import operators
from torchsfp.imaging import Restorer, kernels
from torchsfp.io import sample_photo

options = arguments(__doc__)
photo, crop, noise = sample_photo().tensor()[0], v2.RandomCrop(32), 0.01


def draw(count):
    """Patches in one of four rotations, each under its own camera shake."""
    labels = torch.randint(4, (count,))
    patches = torch.stack([crop(photo[:, ::4, ::4]).rot90(int(label), (1, 2)) for label in labels])
    blur = operators.Blur(torch.stack([kernels.shake(15) for _ in labels]))
    return blur(patches) + noise * torch.randn_like(patches), blur, labels


class Model(nn.Module):
    def __init__(self, restorer):
        super().__init__()
        self.restorer, self.classifier = restorer, models.resnet18(num_classes=4)

    def forward(self, y, blur):
        return self.classifier(y if self.restorer is None else self.restorer(y, blur, noise))


rows, (y_test, blur_test, labels_test) = [], draw(16 if options.quick else 512)
for name, restorer in (("classifier alone", None), ("restorer and classifier", Restorer.pretrained())):
    torch.manual_seed(1)
    model, steps = Model(restorer), 2 if options.quick else 300
    groups = [
        {"params": part.parameters(), "lr": rate} for part, rate in ((model.classifier, 1e-3), (restorer, 1e-5)) if part
    ]
    optimizer = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        y, blur, labels = draw(32)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(y, blur), labels).backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        rows.append((name, float((model.eval()(y_test, blur_test).argmax(1) == labels_test).float().mean())))
print_table(["new patches of the same photo", "accuracy"], rows)
with torch.no_grad():
    seen = {"blurred patches": y_test, "what the classifier sees": restorer(y_test, blur_test, noise)}
show_images(options, "classifier", {title: make_grid(x[:16], 4).mean(0) for title, x in seen.items()})
