import pytest
import torch
from torch.utils import backend_registration


@pytest.fixture(params=["stand-in", "stand-in without float64", "cuda"])
def other(request):
    """A device beside the CPU, in deterministic mode."""
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
    if request.param != "cuda" and not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this version of torch cannot register a device from Python")
    torch.use_deterministic_algorithms(True)
    try:
        if request.param == "cuda":
            yield torch.device("cuda", 0)
        else:
            from devices.stand_in import stand_in

            with stand_in(float64=request.param == "stand-in") as device:
                yield device
    finally:
        torch.use_deterministic_algorithms(False)
