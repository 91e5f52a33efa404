"""Che, Zhuang, Wang and Chen (2022): a sparse signal, average blur, and 60% sampling."""

import torch
from experiment import (
    arguments,
    beside,
    grey_photo,
    head_phantom,
    lasso,
    print_table,
    run_until,
    save,
    show_images,
    snr,
    spikes,
)
from matplotlib import pyplot as plt

import torchsfp as sfp
from torchsfp import operators, sets

# SNR in dB after 500 iterations: of the blurred Man in Table 1, and of the sampled Phantom in Table 3.
PUBLISHED = {"che": (40.02, 70.64), "lopez": (34.83, 26.91), "sahu": (31.99, 24.54)}


def signal(options):
    n = 512 if options.quick else 4096
    A, x = torch.randn(n // 2, n), spikes(n, [160 * n // 4096])
    problem, x0, rows = lasso(A, x, relaxed=False, noise=0.01), torch.zeros_like(x), []

    def error(v, _=None):
        return (v - x).square().mean(1)

    for name in PUBLISHED:
        count, curve = run_until(sfp.preset(name), problem, error, 6e-5, 3000, x0, x0 + 1)
        plt.semilogy(curve, label=name)
        rows.append((name, *beside(count, [None])))
    rows.append(("default", next(k for k in range(1, 99) if error(sfp.solve(problem, max_iterations=k).x) < 6e-5)))
    print_table([f"{n} samples (published as a figure)", "iterations to MSE 6e-5"], rows)
    plt.gca().set(xlabel="iteration", ylabel="MSE")
    plt.legend()
    save(options, "che-signal")


def images(options):
    """The paper gives no blur size, nor what it samples: frequencies here, as its SNRs are too high for pixels."""
    size, iterations = (32, 20) if options.quick else (256, 500)
    frequency = torch.fft.fftfreq(size).abs()
    sampled = (torch.rand(size, size) < 0.6) | (torch.maximum(frequency[:, None], frequency) < 0.06)
    experiments = {
        "blur": (operators.Blur(torch.ones(3, 3) / 9), grey_photo(options.image, size)),
        "sampling": (operators.Fourier(sampled, real_input=True), head_phantom(size)),
    }
    columns = []
    for title, (A, clean) in experiments.items():
        y = A(255 * clean.double())
        problem = sfp.Problem(A, sets.Box(0, 255), sets.Point(y))
        results = {"degraded": A.adjoint(y) if y.is_complex() else y}
        results |= {name: sfp.preset(name, iterations=iterations)(problem) for name in PUBLISHED}
        results["default"] = sfp.solve(problem, max_iterations=iterations).x
        show_images(options, f"che-{title}", {name: x / 255 for name, x in results.items()}, 5)
        columns.append({name: snr(x / 255, clean) for name, x in results.items()})
    published = {"degraded": (26.28, 13.29), **PUBLISHED, "default": (None, None)}
    rows = [(name, *beside([column[name] for column in columns], figures)) for name, figures in published.items()]
    print_table([f"SNR after {iterations} iterations (published: other images)", "average blur", "60% sampling"], rows)


if __name__ == "__main__":
    options = arguments(__doc__, image="the image to blur")
    signal(options)
    images(options)
