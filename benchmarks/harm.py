"""Restore 350 generated inputs with nothing given, and report the worst that happens to each kind."""

import statistics
import warnings
from itertools import product

import torch
from measure import arguments, print_table
from scenes import CONDITIONS, KINDS, shot

from torchsfp.imaging import Restorer, deblur, psnr

SEEDS = range(100, 110)
"""The rules were chosen with the seeds below 100 in view."""
LEAST_GAIN, LEAST_CLEAN, BEST = -0.5, 36.0, 99.0


def score(case, condition, restorer, device):
    """The gain over the input, or for a clean one the PSNR against itself."""
    y, truth = case.y.to(device), case.truth.to(device)
    if case.kernel is not None or condition.startswith("sharp"):
        x = deblur(y, case.kernel, restorer=restorer)
    else:
        x = restorer(y)
    found = min(float(psnr(x, truth)), BEST)
    return found if torch.equal(y, truth) else found - float(psnr(y, truth))


@torch.no_grad()
def main():
    options = arguments(__doc__, data=True)
    restorers = {"classical": Restorer(), "pretrained": Restorer.pretrained().to(options.device)}
    rows, misses = {kind: [kind] for kind in KINDS}, []
    for kind, condition in product(KINDS, CONDITIONS):
        cases = [shot(kind, condition, seed, options.data) for seed in SEEDS]
        cells = []
        for name, restorer in restorers.items():
            scores = [score(case, condition, restorer, options.device) for case in cases]
            is_clean = torch.equal(cases[0].y, cases[0].truth)
            cells.append(f"{min(scores):.0f}" if is_clean else f"{min(scores):+.1f} ({statistics.mean(scores):+.1f})")
            limit = LEAST_CLEAN if is_clean else LEAST_GAIN
            misses += [(case.description, name, s) for case, s in zip(cases, scores, strict=True) if s < limit]
        rows[kind].append(" / ".join(cells))
    print_table(["the worst (and the mean), classical / pretrained", *CONDITIONS], list(rows.values()))
    print_table(["every miss", "restorer", "dB"], misses)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
