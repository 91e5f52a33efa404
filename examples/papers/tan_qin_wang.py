"""Repeat Tables 1 to 3 of Tan, Qin and Wang (2023), their sweep of β, and their performance profiles."""

import torch
from experiment import arguments, grey_photo, print_table, run_until, save, show_images, snr, solve, with_published
from matplotlib import pyplot as plt

import torchsfp as sfp
from torchsfp.collection import load
from torchsfp.imaging import psnr, ssim
from torchsfp.io import list_images

# Iterations for K = 10, 20, 30 and 40; SNR, PSNR and SSIM on pirate; and PSNR wins among 49 images.
PUBLISHED = {
    "tan-qin-wang-1": ((166, 344, 785, 1116), (22.49, 28.45, 0.8131), 0),
    "tan-qin-wang-2": ((214, 454, 1038, 1525), (22.58, 28.54, 0.8164), 0),
    "tan-qin-wang-3": ((96, 174, 315, 361), (24.80, 30.76, 0.8843), 6),
    "tan-qin-wang-4": ((170, 318, 590, 753), (24.20, 30.15, 0.8691), 17),
    "shehu-gibali": ((261, 518, 1227, 1813), (23.11, 29.07, 0.8357), 0),
    "dong-liu-yao-1": ((184, 271, 421, 473), (23.58, 29.53, 0.8511), 2),
    "dong-liu-yao-2": ((180, 367, 803, 935), (24.35, 30.31, 0.8735), 24),
    "shehu-dong-liu": ((7517, 10008, 17853, 29200), (23.79, 29.74, 0.8576), 0),
}
BETAS = {1: (0.7, 1.0, 1.3), 2: (0.7, 0.9, 1.3), 3: (0.7, 1.0, 2.0), 4: (0.7, 0.9, 1.3)}


def sparse_recovery(options):
    case, exact = (load("tan-sparse", batch=4, spikes=[10, 20, 30, 40], relaxed=flag) for flag in (True, False))

    def run(name, **overrides):
        method, limit = sfp.preset(name, **overrides), 60 if options.quick else 40_000
        return run_until(method, case, lambda v, _: (v - case.truth).square().mean(1), 1e-4, limit)

    rows = [(name, *with_published(run(name)[0], figures[0])) for name, figures in PUBLISHED.items()]
    rows.append(("default", *solve(case).iterations.tolist()))
    rows.append(("default, exact ball", *solve(exact).iterations.tolist()))
    print_table(["Table 1: iterations to MSE 1e-4", "K = 10", "K = 20", "K = 30", "K = 40"], rows)
    for ax, (number, betas) in zip(plt.subplots(1, 4, figsize=(14, 3.4), sharey=True)[1], BETAS.items(), strict=True):
        for beta in betas:
            ax.semilogy(run(f"tan-qin-wang-{number}", beta=beta)[1][:, 2], label=f"β = {beta}")
        ax.set(title=f"Algorithm 3.{number}, K = 30", xlabel="iteration", ylabel="MSE", ylim=(1e-4, 1))
        ax.legend()
    save(options, "tan-beta")


def profiles(options):
    """On every fourth of the paper's sizes, and to a residual where the paper stops on the MSE."""
    sizes = (1024, 1094) if options.quick else range(1024, 4035, 280)
    problems = [load("tan-sparse", size, seed=size, rows=512, spikes=30).problem for size in sizes]
    result = sfp.compare(
        problems, [*list(PUBLISHED)[:7], None], rtol=1e-2, max_iterations=20 if options.quick else 3000
    )
    print(result, end="\n\n")
    for ax, cost in zip(plt.subplots(1, 2, figsize=(11, 4))[1], ("seconds", "iterations"), strict=True):
        result.plot_profiles(cost, ax)
    save(options, "tan-profiles")


def restorations(clean):
    exact, within_noise = (load("tan-deblurring", image=clean, noise=1e-4, ball=flag) for flag in (False, True))
    results = {name: sfp.preset(name, iterations=100)(exact.problem, exact.x0) for name in PUBLISHED}
    # With Q = {b} the default method would fit the noise too, which the others are too slow to do.
    return results | {"default, Q a ball": solve(within_noise, max_iterations=100).x}


def deblurring(options):
    clean = grey_photo(options.image, 48 if options.quick else None).double()
    results, rows = restorations(clean), []
    for name, x in results.items():
        published = PUBLISHED[name][1] if name in PUBLISHED else [None] * 3
        rows.append((name, *with_published((snr(x, clean), psnr(x, clean), ssim(x, clean)), published)))
    print_table(["Table 2: 100 iterations (published: pirate)", "SNR", "PSNR", "SSIM"], rows)
    show_images(options, "tan-deblurring", {"original": clean} | results, 5)
    quarters = clean.tensor_split(2 if options.quick else 4, -1)
    images = quarters if options.images is None else (grey_photo(path).double() for path in list_images(options.images))
    scores = torch.tensor([[psnr(x, image) for x in restorations(image).values()] for image in images])
    wins = scores[:, :-1].argmax(1).bincount(minlength=len(PUBLISHED))
    rows = [(name, int(count), PUBLISHED[name][2]) for name, count in zip(PUBLISHED, wins, strict=True)]
    rows.append(("default, against the winner", int((scores.argmax(1) == len(PUBLISHED)).sum()), ""))
    print_table(["Table 3: best PSNR", f"wins of {len(scores)}", "published, of 49"], rows)


if __name__ == "__main__":
    options = arguments(
        __doc__, image="the image of Table 2", images="a folder for Table 3; by default, strips of the image"
    )
    for experiment in (sparse_recovery, profiles, deblurring):
        experiment(options)
