"""Which kind of gain training chose, and why."""

from typing import NamedTuple

_REASONS = {
    "settles": "the model is linear and every reading is there, so it has nothing to vary",
    "asked": "as you asked",
    "as good": "the paper's, which is as good here",
    "close": "the paper's, which is already within 0.2 % of every state's spread",
    "worse": "a constant one is clearly worse here",
    "lost": "no constant one follows these logs and finds its way from wrong starts",
    "unseen": "a constant one needs outputs that reveal every state at the operating point",
}


class Decision(NamedTuple):
    kind: str  # "constant" or "varying"
    reason: str  # a key of _REASONS
    ratio: float | None = None  # the constant gain's error over the varying one's, if both were run
    measured: bool = False  # against references, and not worked out from the logs alone

    @property
    def comparison(self) -> str:
        if self.ratio is None:
            return ""
        was = "was" if self.measured else "seemed to be"
        times = f"{self.ratio:.2f}" if self.ratio < 10 else f"{self.ratio:.0f}"
        return f"the constant gain's state error {was} {times} times the varying one's"

    def __str__(self) -> str:
        held_out = f" On held-out rows and after a cold start, {self.comparison}." * bool(
            self.comparison
        )
        return f"The gain is {self.kind}: {_REASONS[self.reason]}.{held_out}"
