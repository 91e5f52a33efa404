import pytest
import torch

from torchsfp.imaging import Restorer


@pytest.fixture(scope="module", params=[Restorer, Restorer.pretrained], ids=["classical", "pretrained"])
def restorer(request):
    return request.param().to(torch.get_default_device())


@pytest.fixture
def without_gradients():
    with torch.no_grad():
        yield
