"""CUDA graphs: which modules may be captured, and a function of a state that is captured once and then replayed."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsfp.flags import never_waiting
from torchsfp.linalg import map_tensors

Recorder = Callable[[Callable[[], None], torch.device], Callable[[], None]]
"""A recorder runs some work once, records it without running it, and returns the replay of that record."""
SPARE_SHARE = 0.6
"""A capture may take twice the memory of its eager work again, so it needs this share of the device's to be free."""
_THREAD = threading.local()


def can_capture(module: nn.Module, asked: bool = False) -> bool:
    """Tell whether a module and those within it run the same operations in every call, and read nothing on the host.

    Only the package's own code is known to. A module's `capturable` is `False` to forbid it, or `True` to vouch for
    a user's code in it.
    """
    if (said := getattr(module, "capturable", None)) is False:
        return False
    code = [type(module), *filter(callable, vars(module).values())]
    own = all(item is nn.ModuleList or str(getattr(item, "__module__", "")).startswith("torchsfp.") for item in code)
    asked = asked or bool(said)
    trusted = asked or (own and not getattr(module, "calls_user_code", False))
    return trusted and all(can_capture(child, asked) for child in module.children())


def recorder_for(x: Tensor) -> Recorder | None:
    """Return the recorder of the device of x, if it has one."""
    return _record_on_cuda if x.is_cuda else None


def has_spare_memory(x: Tensor) -> bool:
    """Tell whether the device of x, on which some work has run eagerly, has room to capture that work too."""
    free, total = torch.cuda.mem_get_info(x.device) if x.is_cuda else (1, 1)
    return free >= SPARE_SHARE * total


def release_memory() -> None:
    """Let this thread's graphs take their memory with them when they go."""
    vars(_THREAD).pop("kept", None)


def _record_on_cuda(work: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """Capture on a stream of its own. `torch.cuda.graph` would wait for the device, and empty the allocator's cache.

    A thread's graphs share their memory, so what one leaves there lasts only until another is replayed.
    """
    kept: dict[torch.device, tuple[Any, Any]] = vars(_THREAD).setdefault("kept", {})
    with torch.cuda.device(device):
        stream, earlier = kept.pop(device, None) or (torch.cuda.Stream(), None)
        graph, current = torch.cuda.CUDAGraph(), torch.cuda.current_stream()
        stream.wait_stream(current)
        try:
            with torch.cuda.stream(stream):
                work()  # Libraries make their plans and workspaces at first use, which a capture forbids.
                _capture(graph, work, None if earlier is None else earlier.pool())
        finally:
            current.wait_stream(stream)
    kept[device] = stream, graph

    def replay() -> None:
        with torch.cuda.device(device):
            graph.replay()

    return replay


def _capture(graph: Any, work: Callable[[], None], pool: Any) -> None:
    graph.capture_begin(pool, capture_error_mode="thread_local")  # Other threads may go on using the device.
    try:
        try:
            work()
        finally:
            graph.capture_end()
    except RuntimeError:
        # A capture that CUDA has refused leaves PyTorch's random generator unusable, until another one ends.
        trivial = torch.cuda.CUDAGraph()
        trivial.capture_begin(capture_error_mode="thread_local")
        torch.zeros(1, device="cuda")
        trivial.capture_end()
        raise


def tensors_of(state: Any) -> list[Tensor]:
    """List the tensors in the order in which `map_tensors` meets them."""
    found: list[Tensor] = []
    map_tensors(found.append, state)
    return found


def copied(state: Any, spared: Sequence[Tensor] = ()) -> Any:
    """Copy all tensors but the `spared`. Fields that are one tensor stay one."""
    copies = {id(tensor): tensor for tensor in spared}
    for tensor in tensors_of(state):
        copies[id(tensor)] = copies[id(tensor)] if id(tensor) in copies else tensor.clone()
    return map_tensors(lambda tensor: copies[id(tensor)], state)


def outline_of(state: Any) -> Any:
    """Return all that a graph holds fixed of a state: its structure, its Python values, and its shapes and dtypes."""
    return map_tensors(lambda tensor: (tensor.shape, tensor.dtype), state)


class Captured:
    """A function from a state to one of the same outline, whose tensors live in fixed buffers.

    A call returns the same tensors every time, with new values. So whoever keeps one must copy it.
    """

    def __init__(self, function: Callable[[Any], Any], state: Any, record: Recorder) -> None:
        """Call the function once, which gives the first `result`, and record it."""
        self.outline, inputs = outline_of(state), map_tensors(torch.clone, state)
        buffers, results = tensors_of(inputs), []

        def work() -> None:
            with never_waiting():  # So the first call does all that the graph will.
                reached = function(inputs)
            if outline_of(reached) != self.outline:
                raise RuntimeError("its state changes from one block of iterations to the next")
            pairs = zip(tensors_of(reached), buffers, strict=True)
            # The other buffers are about to change, and a result may be a view of one.
            results.append(copied(reached, spared=[buffer for tensor, buffer in pairs if tensor is buffer]))
            for buffer, tensor in zip(buffers, tensors_of(results[-1]), strict=True):
                if tensor is not buffer:
                    buffer.copy_(tensor)

        self.replay = record(work, buffers[0].device)
        self.result, self.outputs = results
        self.buffers, self.loaded, self.written = buffers, tensors_of(self.result), tensors_of(self.outputs)

    def fits(self, state: Any) -> bool:
        return bool(outline_of(state) == self.outline)

    def advance(self, state: Any) -> None:
        """Replay from this state. Only the tensors that have been replaced since the last `result` are copied in."""
        given = zip(self.buffers, tensors_of(state), self.loaded, strict=True)
        for buffer, tensor in [(buffer, tensor.clone()) for buffer, tensor, last in given if tensor is not last]:
            buffer.copy_(tensor)
        self.replay()
        self.result, self.loaded = self.outputs, self.written
