"""An evaluation as the terminal and the report show it: the error first, and then the detail."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qnnobs.runtime.model.saving import as_key
from qnnobs.trainer.review import advice, provenance
from qnnobs.trainer.review.evidence import Evidence
from qnnobs.trainer.review.scoring import ratio
from qnnobs.trainer.uncertainty import deviations

_ERRORS = {"state_error": "state error", "forecast_error": "forecast", "output_error": "next"}


class Table(NamedTuple):
    rows: list[list[str]]  # the first holds the headings
    note: str = ""


class Step(NamedTuple):
    advice: str
    command: str = ""


class Summary:
    """`facts` is `Evaluation.as_dict()`."""

    def __init__(self, facts: dict[str, Any], evidence: Evidence) -> None:
        self._facts, self._evidence, self._model = facts, evidence, evidence.policy.model
        self._trained = provenance.read(evidence.policy)
        *_, self._ours = facts["stages"].values()

    def headline(self) -> str:
        errors = [f"{_cell(size)} in {name}" for name, size in self._ours["state_error"].items()]
        lead = "These logs are unlike those of training. " if self._facts["stale"] else ""
        return lead + (
            f"RMS error: {', '.join(errors)}" if errors else "The state error was not measured"
        )

    def findings(self) -> dict[str, str]:
        """Sentences, under their labels."""
        facts = self._facts
        scored = "The states" if self._ours["state_error"] else "Only the outputs"
        sure = f"{scored} were scored, on {facts['rows']:,} rows. {facts['basis']}"
        gain = {"Gain": facts["gain"]["why"]} if facts["gain"] else {}
        verdict = {"Verdict": facts["verdict"], **self._against(), "How sure": sure}
        placings = dict.fromkeys(log.placing for log, _ in self._evidence.data.pieces)
        streams = {"Streams": " ".join(placings).strip()} if any(placings) else {}
        return self._likeness() | verdict | gain | self._network() | streams

    def _likeness(self) -> dict[str, str]:
        if self._evidence.training or (surprise := self._facts["surprise"]) is None:
            return {}
        ratios = {name: found["over_training"] for name, found in self._facts["sensors"].items()}
        like = "Unlike" if self._facts["stale"] else "Like"
        then = self._trained.surprise.mean() if self._trained else 1
        text = f"{like} those of training: the surprise is {surprise:.3g}, and was {then:.2g}."
        if errors := [f"{times:.2f} for {name}" for name, times in ratios.items() if times]:
            text += f" A sensor's error over what it was then is {', '.join(errors)}."
        return {"The logs": text}

    def _against(self) -> dict[str, str]:
        sentences = [
            f"This policy's error is {found['ratio']:.2f} times that of {name}."
            if found["ratio"]
            else f"With no reference, the table says only how far it is from {name}."
            for name, found in self._facts["against"].items()
        ]
        return {"Against": " ".join(sentences)} if sentences else {}

    def _network(self) -> dict[str, str]:
        if not (network := self._facts["network"]):
            tried = self._trained and self._trained.settings.get("network")
            return {"Network": "None: no state clearly gained from one."} if tried else {}
        left = [f"{ratio:.2f} of the error in {name}" for name, ratio in network["ratios"].items()]
        return {
            "Network": f"A QNN of {network['neurons']} neuron(s) corrects the estimates, in "
            f"{network['operations']:,} operations a sample. On runs or parts that were left out "
            f"of its fit, it left {' and '.join(left)}."
        }

    def next_steps(self, policy_file: str) -> Iterator[Step]:
        if self._trained and not self._trained.follows:
            yield Step("Do not use this policy. Check the model, its signs and its units.")
            return
        name = f'"{policy_file}"' if " " in policy_file else policy_file
        if self._facts["stale"]:
            again = "The rig or its sensors have changed, or it ran in a new way. Train again:"
            yield Step(again, f"qnnobs train LOG --model {name} --out new.json")
            return
        usual = advice.about_unchecked_states(self._model, self._evidence.data)
        if set(self._facts["warnings"]).difference(usual):
            yield Step("Read the warnings.")
        state = self._trained and self._trained.settings.get("to_check")
        if state in self._model.states and state not in self._ours["state_error"]:
            yield Step(
                f"Spot checks of {state!r} would help most. Log a few true values, "
                "and train again with this under [references]:",
                f'{as_key(state)} = "COLUMN"',
            )
        elif not self._ours["state_error"]:
            command = f"qnnobs evaluate {name} LOG --reference STATE=COLUMN"
            yield Step("To measure the error, log a true state once:", command)
        if self._ours["state_error"] and not self._evidence.unseen:
            yield Step("Check it on another run:", f"qnnobs evaluate {name} LOG")
        yield Step("Export it:", f"qnnobs export {name} --out observer.h")

    def tables(self, brief: bool = False) -> list[Table]:
        """If `brief`, the stages are left out, unless they were to lower the user's own cost."""
        found = [self._states(), self._rivals(), self._sensors(), self._parameters()]
        if not brief or self._aims_at_cost:
            found.append(self._stages())
        return [table for table in found if table]

    @property
    def _aims_at_cost(self) -> bool:
        return bool(self._trained and self._trained.settings.get("papers_cost", True))

    def _states(self) -> Table | None:
        policy, evidence = self._evidence.policy, self._evidence
        if not deviations.has_any(policy):
            return None
        along = deviations.along(policy, evidence.data.signals, True)[evidence.rows]
        errors, coverage = self._ours["state_error"], self._facts["coverage"]
        opinions = deviations.uncalibrated(policy)
        rows = [["state", "deviation", *["RMS error", "within two deviations"] * bool(errors)]]
        for name, usual in zip(self._model.states, np.median(along, axis=0), strict=True):
            share = f"{coverage[name]:.0%}" if name in coverage else "-"
            deviation = "*" * (name in opinions) + _cell(usual)
            rows.append([name, deviation, *[_cell(errors.get(name)), share] * bool(errors)])
        if policy.network and errors:
            bare = [*self._facts["stages"].values()][-2]["state_error"]
            cells = ["without the network", *(_cell(bare.get(name)) for name in self._model.states)]
            rows = [[*row[:3], cell, row[3]] for row, cell in zip(rows, cells, strict=True)]
        note = "* Unchecked, with no full reference in training. It may be far too small."
        return Table(rows, note if opinions else "")

    def _rivals(self) -> Table | None:
        rows = [["against", "state", "its error", "this policy's", "apart"]]
        for name, found in self._facts["against"].items():
            for state in found["apart"]:
                sizes = (found[key].get(state) for key in ("state_error", "our_error", "apart"))
                rows.append([name, state, *map(_cell, sizes)])
        return Table(rows) if len(rows) > 1 else None

    def _sensors(self) -> Table:
        rows = [["sensor, RMS", "white noise", "from the estimate", "next reading", "forecast"]]
        for name, figures in self._facts["sensors"].items():
            ahead = (self._ours[kind][name] for kind in ("output_error", "forecast_error"))
            rows.append([name, *map(_cell, (figures["white_noise"], figures["residual"], *ahead))])
        return Table(rows)

    def _parameters(self) -> Table | None:
        rows = [["parameter", "guess", "fitted", "give or take"]]
        for name, found in self._facts["parameters"].items():
            deviation = "held" if found["uncertainty"] is None else f"{found['uncertainty']:.2g}"
            rows.append([name, f"{found['guess']:.5g}", f"{found['value']:.5g}", deviation])
        return Table(rows) if len(rows) > 1 else None

    def _stages(self) -> Table | None:
        """A stage that only repeats another is folded into the note."""
        stages, titles = self._facts["stages"], provenance.titles(self._model)
        *others, policy = stages
        cells = {name: self._stage_cells(stage) for name, stage in stages.items()}
        first: dict[str, str] = {}
        for name in (policy, *sorted(others, key=lambda other: other != "kalman")):
            first[name] = next((kept for kept in first if cells[kept] == cells[name]), name)
        shown = [name for name in stages if first[name] == name]
        if len(shown) == 1 and self._evidence.policy.variances:
            return None
        rows = [[titles[name], *cells[name].values()] for name in shown]
        note = [f"Errors are over those of the {titles['kalman']}."] * ("kalman" in stages)
        for kept in shown:
            if same := [titles[name] for name in stages if first[name] == kept != name]:
                note.append(f"The {titles[kept]} is also the {' and the '.join(same)}.")
        return Table([["observer", *cells[policy]], *rows], " ".join(note))

    def _stage_cells(self, stage: dict[str, Any]) -> dict[str, str]:
        cells, kalman = {}, self._facts["stages"].get("kalman")
        for kind, heading in _ERRORS.items():
            if kalman and kalman[kind]:
                ours, theirs = (np.array([*of[kind].values()], float) for of in (stage, kalman))
                times = ratio(ours, theirs)
                cells[heading] = _cell(times if times != np.inf else None)
        if self._aims_at_cost:
            cells["cost"] = _cell(stage["cost"])
        seconds = stage["settling_time"]
        settles = "never" if seconds is None else f"{float(f'{seconds:.3g}'):g} s"
        return cells | {"radius": f"{stage['spectral_radius']:#.4g}", "settles in": settles}


def _cell(value: float | None) -> str:
    return "-" if value is None else f"{value:#.3g}".rstrip(".")
