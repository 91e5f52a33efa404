"""An iterative stage's run as replays of one CUDA graph, which holds a block of iterations and the check after it.

The samples that finish are noted on the device. After each block two numbers leave for the host, which reads them only
once it has queued the next block, so the device never waits.
"""

from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsfp import capture
from torchsfp.linalg import map_tensors, per_sample
from torchsfp.runtime import first_line, warn
from torchsfp.solvers.first_order.stalls import Window
from torchsfp.solvers.run.books import read, send
from torchsfp.solvers.run.program import Estimate
from torchsfp.solvers.run.stage import Claim
from torchsfp.solvers.run.tolerance import Violation
from torchsfp.transfers import Download

if TYPE_CHECKING:
    from torchsfp.solvers.first_order.iterative import IterativeStage

FIRST_BLOCK, LEAST_BLOCKS = 2, 4
"""A capture takes as long as about two eager blocks. So it waits for that many, and needs room for so many more."""
LONGEST_BLOCK = 60
"""No longer block is captured, since a run would overshoot its end by too much."""
MOST_ENTRIES = 2**21
"""With more entries in x, the device is slower than Python's launches, and a graph would only cost memory."""
OPEN_SHARE, LEAST_DROPPED = 0.25, 2**18
"""Dropping samples needs a new capture. It pays once no more than this share is open, of at least so many entries."""
_FAILED: set[tuple[torch.device, str]] = set()


@dataclass
class _Ledger:
    """Each sample's last check, on the device. It stays as it is once the sample is no longer `running`."""

    running: Tensor
    solved: Tensor
    iterations: Tensor
    x: Tensor
    measure: Violation
    estimate: Estimate | None

    def updated(self, new: "_Ledger") -> "_Ledger":
        following = iter(capture.tensors_of(new))
        return map_tensors(lambda old: torch.where(per_sample(self.running, old), next(following), old), self)


class Replay:
    """The captured form of one stage, for the samples that it has now."""

    def __init__(self, record: capture.Recorder, length: int) -> None:
        self.record, self.length, self.counts = record, length, Counter[str]()
        self.captured: capture.Captured | None = None

    @staticmethod
    def of(stage: "IterativeStage") -> "Replay | None":
        """Return the stage's replay, or `None` if it must run eagerly."""
        run, x = stage.attempt.run, stage.attempt.x
        if (record := capture.recorder_for(x)) is None or run.history is not None or run.stepwise or not run.given:
            return None
        length = stage.block_length()
        allowed = length is not None and length <= LONGEST_BLOCK and all(map(capture.can_capture, run.given))
        return Replay(record, length) if length and allowed else None

    def pays(self, stage: "IterativeStage", n: int, end: int) -> bool:
        """Tell whether to replay from iteration n, in a run that needs the host again at `end`."""
        x, blocks = stage.attempt.x, LEAST_BLOCKS if self.captured is None else 1
        due = n % self.length == 0 and n >= FIRST_BLOCK * self.length and n + blocks * self.length < end
        return due and x.numel() <= MOST_ENTRIES and (x.device, stage.name) not in _FAILED

    @staticmethod
    def worth_dropping(left: int, x: Tensor) -> bool:
        return left <= OPEN_SHARE * len(x) and x.numel() >= LEAST_DROPPED

    def run(self, stage: "IterativeStage", n: int, end: int) -> tuple[int, Window | None, Claim]:
        """Go on from iteration n until the host is needed. Returns the new n, a window to review, and the claim."""
        attempt, run, x = stage.attempt, stage.attempt.run, stage.output()
        running, blank = send(attempt.running, x), torch.zeros_like(stage.stalls.move)
        counted = torch.full_like(running, n, dtype=torch.int64)
        ledger = _Ledger(running, ~running, counted, x, Violation(blank, blank), stage.estimate())
        sent: Download | None = None
        unreviewed: Window | None = None
        while n + self.length < end and (following := self._block(stage, n, ledger)) is not None:
            n, ledger, alarm = n + self.length, following, torch.zeros_like(running)
            if closes := n >= stage.window_end:
                stage.stalls.best = stage.stalls.best.clone()  # The window keeps it, and x, beyond the next replay.
                unreviewed = stage.close_window(n, ledger.x.clone())
                alarm = ledger.running & ((unreviewed.stuck & ~ledger.measure.feasible) | attempt.may_be_unbounded)
            late, sent = sent, Download(torch.stack([ledger.running, alarm]).sum(1))
            if late is None:
                continue
            left, alarms = late.values()
            if run.on_check is not None:
                run.on_check(n, int(run.pending.sum() - attempt.running.sum()) + left)
            if not left or alarms or (attempt.drops and self.worth_dropping(left, x)):
                break
            unreviewed = unreviewed if closes else None
        ledger = _restore(stage, capture.copied(_state_of(stage, ledger)))  # Eager code may keep what it is given.
        stage.after_blocks(n)
        return n, unreviewed, _claim(ledger)

    def _block(self, stage: "IterativeStage", n: int, ledger: _Ledger) -> _Ledger | None:
        """Take the block after iteration n. If it cannot be captured, nothing changes."""
        stage.before_block(n)
        state, tally = _state_of(stage, ledger), stage.attempt.run.tally
        if self.captured is not None and self.captured.fits(state):
            self.captured.advance(state)
            tally.update(self.counts)
            return _restore(stage, self.captured.result)
        before = tally.copy()
        try:
            self.captured = capture.Captured(lambda given: self._checked_block(stage, given), state, self.record)
        except RuntimeError as error:
            _FAILED.add((ledger.x.device, stage.name))
            warn(
                f"{stage.name} could not be captured in a CUDA graph, so it runs eagerly: {first_line(error)}",
                RuntimeWarning,
            )
            self.captured, self.counts = None, Counter()
        tally.clear()
        tally.update(before + self.counts)
        reached = _restore(stage, state if self.captured is None else self.captured.result)
        return None if self.captured is None else reached

    def _checked_block(self, stage: "IterativeStage", state: Any) -> Any:
        attempt, ledger = stage.attempt, _restore(stage, state)
        before = attempt.run.tally.copy()
        stage.block(self.length)
        x = stage.output()
        measure = attempt.tolerance.measure(x)
        stage.stalls.record(measure)
        solved = stage.accepts(x, measure.feasible)
        going = ~solved & measure.residual.isfinite()
        going = going if stage.most_growth is None else going & ~stage.diverges(measure)
        ledger = ledger.updated(_Ledger(going, solved, ledger.iterations + self.length, x, measure, stage.estimate()))
        self.counts = attempt.run.tally - before
        return _state_of(stage, ledger)


def _state_of(stage: "IterativeStage", ledger: _Ledger) -> Any:
    return ledger, stage.stalls.best, {name: getattr(stage, name) for name in stage.carried}


def _restore(stage: "IterativeStage", state: Any) -> _Ledger:
    ledger, stage.stalls.best, carried = state
    vars(stage).update(carried)
    return ledger


def _claim(ledger: _Ledger) -> Claim:
    """Hand the host the samples that have finished on the device."""
    on_device = ledger.running, ledger.solved, ledger.measure.residual.isfinite(), ledger.iterations
    *flags, steps = read(*(values.long() for values in on_device))
    running, solved, finite = (flag > 0 for flag in flags)
    checked = ledger.measure, ~finite
    return Claim(
        ledger.x, steps, solved & ~running, ~running & ~solved, False, lambda: ledger.estimate, checked=checked
    )
