"""Zhang and Li (2022): Examples 4.1 to 4.3. Their "Yang's algorithm" is `byrne` on level sets."""

import torch
from experiment import arguments, beside, lasso, print_table, run_until, save, spikes
from matplotlib import pyplot as plt

import torchsfp as sfp
from torchsfp import sets

TABLE_1 = {
    (120, 512, 15): (2618, 3662, 3597),
    (240, 1024, 30): (1353, 1903, 1859),
    (480, 2048, 60): (1991, 2817, 2782),
}
THETAS = {"θ = 1/4": 0.25, "θ = 1/5": 0.2, "θ = 1/4k": lambda k: 0.25 / k, "θ = 1/4ᵏ": lambda k: 0.25**k}
TABLE_2 = {
    (1, 2, 3): (107, 113, 141, 142),
    (5, 1, 9): (107, 116, 150, 151),
    (0.1, -2, -1): (17, 18, 20, 20),
    (-1, -1, 3): (110, 17, 148, 157),
    (0.2785, 0.547, 0.9575): (115, 121, 149, 147),
    (0, 0.06, 1.005): (14, 14, 15, 16),
}
TABLE_3 = {
    (0.05, 0.01, 0.02): (42, 47),
    (-7, -1, 0): (128, 167),
    (-0.4, 0.555, 0.888): (103, 139),
    (-5, -10, 6): (151, 172),
    (-24, -42, -10): (78, 196),
    (0.1, 0.1, 0.1): (54, 60),
}
TABLE_4 = {"zhang-li": (423, 212, 567), "chen": (477, 239, 638)}


def example_1(options):
    names, columns = ("zhang-li", "chen", "byrne"), []
    for (m, n, count), published in list(TABLE_1.items())[: 1 if options.quick else None]:
        A, x = torch.randn(m, n), spikes(n, [count], uniform=True)
        limit, counts = 30 if options.quick else 20_000, []
        plt.clf()
        for name in names:
            found, curve = run_until(sfp.preset(name), lasso(A, x), lambda v, _, x=x: (v - x).norm(dim=1), 1e-4, limit)
            plt.semilogy(curve, label=name)
            counts.append(found)
        default = int(sfp.solve(lasso(A, x, relaxed=False)).iterations)
        columns.append([f"{m} × {n}", *beside(counts, published), default])
    header, *rows = zip(["Table 1: iterations to 1e-4", *names, "default, exact ball"], *columns, strict=True)
    print_table(header, rows)
    plt.gca().set(xlabel="iteration", ylabel="‖x - x*‖", title=header[-1])
    plt.legend()
    save(options, "zhang-li")


def example_2(options):
    def ellipsoid(*squares):
        return sets.LevelSet(lambda v: (v.square() / torch.tensor(squares)).sum(1) - 1)

    C = [sets.LevelSet(lambda v: v[:, 0] + v[:, 1] ** 2 + 2 * v[:, 2]), ellipsoid(16, 9, 4)]
    Q = [sets.LevelSet(lambda v: v[:, 0] ** 2 + v[:, 1] - v[:, 2]), ellipsoid(4, 4, 9)]
    problem = sfp.Problem(torch.tensor([[2.0, -1, 3], [4, 2, 5], [2, 0, 2]]), C, Q)
    inertias = {label: sfp.preset("zhang-li", theta=theta) for label, theta in THETAS.items()}
    for title, table, methods in (
        ("Table 2", TABLE_2, inertias),
        ("Table 3", TABLE_3, {name: sfp.preset(name) for name in TABLE_4}),
    ):
        starts, rows = torch.tensor(list(table)), []
        for (label, method), published in zip(methods.items(), zip(*table.values(), strict=True), strict=True):
            limit = 10 if options.quick else 1000
            counts, _ = run_until(
                method, problem, lambda v, last: (v - last).norm(dim=1) / last.norm(dim=1), 1e-5, limit, starts
            )
            rows.append((label, *beside(counts, published)))
        rows.append(("default, to a solution", *sfp.solve(problem, x0=starts, rtol=1e-5).iterations.tolist()))
        print_table([f"{title}: iterations to a step of 1e-5", *(f"start {i}" for i in range(1, 7))], rows)


def example_3(options, n=20, count=10):
    """Each Bⱼ is made symmetric and shifted to be positive semidefinite, without which Qⱼ is not convex."""

    def uniform(low, high, *shape):
        return low + (high - low) * torch.rand(shape)

    def quadratic(y, B, b, c):
        return ((y @ B) * y).sum(1) / 2 + y @ b + c

    A, C, Q = torch.rand(n, n), [], []
    for _ in range(count):
        B = uniform(2, 10, n, n).triu()
        B = B + B.triu(1).T
        B -= torch.linalg.eigvalsh(B)[0].clamp(max=0) * torch.eye(n)
        Q.append(sets.LevelSet(quadratic, lambda y, B, b, c: y @ B + b, (B, uniform(-30, -20, n), uniform(-60, -50))))
        ball = uniform(0, 16, n), uniform(100, 120)
        C.append(sets.LevelSet(lambda x, d, r: (x - d).square().sum(1) - r**2, lambda x, d, r: 2 * (x - d), ball))

    def error(x, _):
        return sum(S.distance(v).square() for side, v in ((C, x), (Q, x @ A.T)) for S in side) / 2

    problem, starts = sfp.Problem(A, C, Q), torch.stack([torch.ones(n), torch.ones(n) / 10, 10 * torch.rand(n)])
    limit = 5 if options.quick else 5000
    rows = [
        (name, *beside(run_until(sfp.preset(name), problem, error, 1e-4, limit, starts)[0], TABLE_4[name]))
        for name in TABLE_4
    ]
    rows.append(
        ("default", *sfp.solve(problem, x0=starts, rtol=0, atol=3e-3, max_iterations=limit).iterations.tolist())
    )
    print_table(["Table 4: ten sets a side, 20 × 20", "from 1", "from 0.1", "from 10·rand"], rows)


if __name__ == "__main__":
    options = arguments(__doc__)
    for example in (example_1, example_2, example_3):
        example(options)
