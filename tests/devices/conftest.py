import pytest
import torch
from torch.utils import backend_registration

CAN_REGISTER = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
STAND_INS = ["stand-in", "stand-in without float64"] if CAN_REGISTER else []


def deterministic_on(name):
    torch.use_deterministic_algorithms(True)
    try:
        if name == "cuda":
            yield torch.device("cuda", 0)
        else:
            from devices.stand_in import stand_in

            with stand_in(float64=name == "stand-in") as device:
                yield device
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.fixture(params=STAND_INS[1:] + ["cuda"] * torch.cuda.is_available())
def other(request):
    """Each device other than the CPU that there is, in deterministic mode. See the hook below for float64."""
    yield from deterministic_on(request.param)


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    """A test that asked the stand-in for float64 runs again, and gets it. Any other would only repeat itself."""
    seed, result = torch.get_rng_state(), (yield)
    if "other" in pyfuncitem.funcargs and pyfuncitem.funcargs["other"].type != "cuda":
        from devices.stand_in import state

        if state.refused_float64 and not state.float64:
            state.float64 = True
            torch.set_rng_state(seed)
            pyfuncitem.runtest()
    return result


@pytest.fixture(params=STAND_INS)
def counting(request):
    """Each device that counts its operations and the host's waits."""
    yield from deterministic_on(request.param)


@pytest.fixture(params=STAND_INS[:1] + ["cuda"] * torch.cuda.is_available())
def wide(request):
    """Each device other than the CPU that has float64."""
    yield from deterministic_on(request.param)
