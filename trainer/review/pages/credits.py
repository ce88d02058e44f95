"""Which stage of training earned what, in plain sentences."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qnnobs.trainer.review import provenance
from qnnobs.trainer.review.evidence import Evidence
from qnnobs.trainer.review.scoring import ratio


def credits(facts: dict[str, Any], evidence: Evidence) -> Iterator[tuple[str, str]]:
    """Each under its stage's name, from `Evaluation.as_dict()`. A policy made by hand has none."""
    if not (trained := provenance.read(evidence.policy)):
        return
    stages, baseline = facts["stages"], provenance.titles(evidence.policy.model)["kalman"]
    kind = "state_error" if stages["kalman"]["state_error"] else "forecast_error"
    kind = "cost" if trained.settings.get("papers_cost") else kind
    measure = kind.replace("_", " ")

    def size(stage: str) -> str:
        errors = (stages[name][kind] for name in (stage, "kalman"))
        ours, theirs = (np.array([v] if kind == "cost" else [*v.values()], float) for v in errors)
        found = ratio(ours, theirs)
        return f"{found:.2f}" if found and found < np.inf else "no figure"

    def step(before: str, after: str, what: str) -> str:
        if (first := size(before)) == size(after):
            return f"left {what} as it was, at {first}."
        return f"took {what} from {first} to {size(after)}."

    fitted = f" and {len(trained.parameters)} parameter(s)" * bool(trained.parameters)
    yield "Tuning", f"fitted the noise{fitted}. That is the {baseline}, whose {measure} is 1 here."
    if "qnn" in stages:
        rounds = f"ran {len(trained.history['qnn'])} round(s) of fitting H by the QNN's SDP, and "
        yield "Policy iteration", rounds + step("start", "qnn", "the constant gain")
    else:
        yield "Policy iteration", "gave no constant gain that follows this rig."
    if "refined" in stages:
        yield "Refinement", "fitted that gain to the logs, and " + step("qnn", "refined", "it")
    if trained.decision:
        yield "The choice", f"was the {trained.decision.kind} gain, at {size(trained.delivered)}."
    if "network" in stages:
        yield "The network", "is a second QNN, and " + step(trained.delivered, "network", "that")
