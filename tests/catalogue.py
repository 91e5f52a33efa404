import warnings

import torchsfp as sfp


def make_preset(name, **overrides):
    with warnings.catch_warnings():
        if name == "wu-li-xu-1":
            warnings.simplefilter("ignore")
        return sfp.preset(name, **overrides)
