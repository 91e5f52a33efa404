from pathlib import Path

import pytest
import torch

DATA = Path(__file__).parents[2] / "shared" / "data"
NO_GPU = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NO_GPU)])
def device(request):
    """The device under test. Tensors that the test makes are put there by default."""
    if request.param == "cpu":
        yield torch.device("cpu")
    else:
        with torch.device(request.param) as chosen:
            yield chosen


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the third-party data in ../shared/data is absent")
    return DATA
