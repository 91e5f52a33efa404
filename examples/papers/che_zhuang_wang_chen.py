"""Repeat the experiments of Che, Zhuang, Wang and Chen (2022): a sparse signal, average blur, and 60% sampling."""

from experiment import arguments, grey_photo, print_table, run_until, save, show_images, snr, with_published
from matplotlib import pyplot as plt

import torchsfp as sfp
from torchsfp.collection import load

# SNR in dB after 500 iterations: of the blurred Man in Table 1, and of the sampled Phantom in Table 3.
PUBLISHED = {"che": (40.02, 70.64), "lopez": (34.83, 26.91), "sahu": (31.99, 24.54)}


def signal(options):
    n = 512 if options.quick else 4096
    case, rows = load("che-sparse", n, ball=False), []

    def error(v, _=None):
        return (v - case.truth).square().mean(1)

    for name in PUBLISHED:
        count, curve = run_until(sfp.preset(name), case, error, 6e-5, 3000)
        plt.semilogy(curve, label=name)
        rows.append((name, *with_published(count, [None])))
    rows.append(("default", next(k for k in range(1, 99) if error(sfp.solve(case.problem, max_iterations=k).x) < 6e-5)))
    print_table([f"{n} samples (published as a figure)", "iterations to MSE 6e-5"], rows)
    plt.gca().set(xlabel="iteration", ylabel="MSE")
    plt.legend()
    save(options, "che-signal")


def images(options):
    size, iterations = (32, 20) if options.quick else (256, 500)
    cases = {
        "blur": load("che-deblurring", image=grey_photo(options.image, size), noise=0),
        "sampling": load("che-sampling", size),
    }
    columns = []
    for title, case in cases.items():
        y = (A := case.problem.operators[0])(case.truth)
        results = {"degraded": A.adjoint(y) if y.is_complex() else y}
        results |= {name: sfp.preset(name, iterations=iterations)(case.problem) for name in PUBLISHED}
        results["default"] = sfp.solve(case.problem, max_iterations=iterations).x
        show_images(options, f"che-{title}", {name: x / 255 for name, x in results.items()}, 5)
        columns.append({name: snr(x, case.truth) for name, x in results.items()})
    published = {"degraded": (26.28, 13.29), **PUBLISHED, "default": (None, None)}
    rows = [
        (name, *with_published([column[name] for column in columns], figures)) for name, figures in published.items()
    ]
    print_table([f"SNR after {iterations} iterations (published: other images)", "average blur", "60% sampling"], rows)


if __name__ == "__main__":
    options = arguments(__doc__, image="the image to blur")
    signal(options)
    images(options)
