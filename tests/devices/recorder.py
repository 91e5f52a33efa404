"""A CUDA graph for the stand-in device. It repeats the operations on the same memory, with the same numbers."""

import torch
from devices.stand_in import state
from torch.utils._pytree import tree_leaves


def _tensors(value):
    return [leaf for leaf in tree_leaves(value) if isinstance(leaf, torch.Tensor)]


class Tape:
    def __init__(self):
        self.steps, self.overwritten = [], []

    def record(self, call, synchronises):
        """The operation runs, to give its result's shape, and `rewind` takes that back."""
        if synchronises:
            raise RuntimeError(f"{call.func} is not permitted while a stream is capturing")
        if call.func.is_view:
            return call()
        if mutates := call.func._schema.is_mutable:
            target = call.keywords.get("out", call.args[0])
            self.overwritten.append((target, target.clone()))
        result, inputs = call(), {t.untyped_storage().data_ptr() for t in _tensors((call.args, call.keywords))}
        if mutates:
            self.steps.append((call, []))
        elif not all(t.untyped_storage().data_ptr() in inputs for t in _tensors(result)):
            self.steps.append((call, _tensors(result)))
        return result

    def rewind(self):
        """As after a capture, nothing has been computed, and the results hold rubbish."""
        for target, before in self.overwritten[::-1]:
            target.copy_(before)
        for _, outputs in self.steps:
            for output in outputs:
                output.fill_(torch.nan if output.is_floating_point() or output.is_complex() else 1)

    def replay(self):
        for call, outputs in self.steps:
            for output, value in zip(outputs, _tensors(call()), strict=False):
                output.copy_(value)


def record(work, device):
    """Takes the place of what `capture.recorder_for` returns."""
    work()
    state.tape = tape = Tape()
    try:
        work()
    finally:
        state.tape = None
        tape.rewind()
    return tape.replay
