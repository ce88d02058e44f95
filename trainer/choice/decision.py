"""Which kind of gain training chose, and why."""

from typing import NamedTuple

AS_GOOD = 1.05  # the most that a constant gain's error may be, over the varying one's
_MAKERS = {
    "start": "It is the starting gain, which learning did not improve.",
    "qnn": "The paper's policy iteration made it.",
    "refined": "Refinement made it.",
}
_REASONS = {
    "asked": "as you asked",
    "as good": "it is as good as a varying one here, and cheaper",
    "worse": "a constant one is worse here",
    "lost": "no constant one follows these logs and finds its way from wrong starts",
    "unseen": "a constant one needs outputs that reveal every state at the operating point",
    "declared": "a constant one cannot run all that the plant file says",
    # Only in the policies of earlier releases.
    "settles": "the model is linear and every reading is there",
    "close": "it is already within 0.2 % of every state's spread",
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

    def told(self, made_by: object = None) -> str:
        """In words, with credit to the stage that made a constant gain, where that is known."""
        text = f"The gain is {self.kind}: {_REASONS[self.reason]}."
        if self.kind == "constant":  # whose figure is the verdict's
            return f"{text} {_MAKERS.get(str(made_by), '')}".strip()
        return f"{text} In training, {self.comparison}." if self.comparison else text
