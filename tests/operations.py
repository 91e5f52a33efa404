"""A count of PyTorch's operations."""

from torch.utils._python_dispatch import TorchDispatchMode


class Operations(TorchDispatchMode):
    """Counts those inside the block. A view launches nothing, and counts only if asked."""

    def __init__(self, *, views=False):
        super().__init__()
        self.views, self.count = views, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += self.views or not function.is_view
        return function(*args, **(kwargs or {}))
