"""Compare inertia and update rules in an image network, by the same short training of each, scored on set11."""

import tempfile

import photos
from measure import arguments, print_table
from networks import score, sensing

from torchsfp import methods
from torchsfp.training import train

RULES = (methods.CQ, methods.Extragradient, methods.ProjectionContraction)
INERTIA = {"no inertia": None, "inertia": methods.ConstantInertia(0.2), "alternated": methods.Alternated(0.2)}
TRAINING = {"steps": 300, "batch_size": 4, "widths": (16, 32), "learning_rate": 0.016, "noise": 0.0, "progress": False}


def trained_score(options, rule, inertia, seed):
    """The inertia is not learned, or the three kinds would be one."""
    method, A = rule(iterations=5, inertia=inertia, learnable=("step", "relaxation")), sensing(options.data, 25)
    with tempfile.TemporaryDirectory() as run:
        net = train(
            options.data / "train400", run, method=method, operator=A, seed=seed, device=options.device, **TRAINING
        )
    return score(net, photos.images(options.data / "set11", options.device), A)[0]


if __name__ == "__main__":
    options = arguments(__doc__, data=True)
    rows = [
        [rule.__name__]
        + [", ".join(f"{trained_score(options, rule, kind, seed):.2f}" for seed in (0, 1)) for kind in INERTIA.values()]
        for rule in RULES
    ]
    print_table(["dB for seeds 0, 1", *INERTIA], rows)
