"""A design, printed in C."""

from collections.abc import Sequence

from qnnobs.runtime.common.templating import render
from qnnobs.runtime.policy.gate import OPENING
from qnnobs.trainer.export.fixed.choice import Choice
from qnnobs.trainer.export.fixed.design import GATE_FRACTION, MOST_STRAIN, STRAIN, Design
from qnnobs.trainer.export.fixed.sums import Sums, largest
from qnnobs.trainer.export.opening import TEMPLATES, opening


class _Words:
    """C for one design. Every product is made in the wide type, whatever the width of an int."""

    def __init__(self, design: Design, prefix: str) -> None:
        self._design, self._obs, self._top = design, prefix, largest(design.bits)

    def sum(self, sums: Sums, row: int, operands: Sequence[str]) -> str:
        parts = []
        for factor, shift, name in zip(sums.factor[row], sums.shift[row], operands, strict=True):
            product = f"{self._obs}_times_({name}, {factor})"
            if shift:
                parts.append(f"+ ({product} >> {shift})")
            elif abs(factor) == 1:
                parts.append(f"{_signed(factor)[0]} ({self._obs}_wide_){name}")
            elif factor:
                parts.append(f"+ {product}")
        parts += [_signed(sums.constant[row])] * bool(sums.constant[row])
        lines = (" ".join(parts[i : i + 2]) for i in range(0, len(parts), 2))
        return "\n            ".join(lines).removeprefix("+ ") or "0"

    def mask(self, outputs: Sequence[int]) -> str:
        return f"{sum(1 << i for i in outputs)}U"

    def held(self, value: str, fraction: int = 0, watched: bool = False) -> str:
        """`value`, saturated so that its whole part fits a word."""
        least, most = -self._top << int(fraction), (self._top + 1 << int(fraction)) - 1
        call = "watched_(&saturated, " if watched else "held_("
        return f"{self._obs}_{call}{value}, {least}, {most})"

    def state(self, i: int, value: str, fraction: int = 0, watched: bool = False) -> str:
        """State i, wrapped about its operating point or else saturated."""
        design = self._design
        if not (turn := int(design.turns[i - design.policy.model.n])):
            return self.held(value, fraction, watched)
        least = int(design.origin[i]) - turn // 2
        return f"{self._obs}_wrap_({value}, {least << fraction}, {(turn << fraction) - 1})"

    def error(self, i: int, value: str) -> str:
        if not (turn := int(self._design.turns[self._design.policy.model.m + i])):
            return self.held(value)
        return f"{self._obs}_wrap_({value}, {-turn // 2}, {turn - 1})"

    def whole(self, value: str, fraction: int) -> str:
        """The word above a fraction. An 8-bit chip drops whole bytes for free."""
        up = -fraction % 8
        if 0 < up < fraction and self._design.bits == 16:
            return f"({self._obs}_real)({value} * {1 << up} >> {fraction + up})"
        return f"({self._obs}_real)" + (f"({value} >> {fraction})" if fraction else value)


def fixed_header(choice: Choice, prefix: str) -> str:
    design, policy = choice.design, choice.design.policy
    model, past = policy.model, policy.window - 1
    u, x = _entries("u", model.m), _entries("x", model.n)
    y, e = _entries("y", model.p), _entries("e", model.p)
    old_w, old_e = _entries("s->w", past * model.n), _entries("s->e", past * model.p)
    memory = [*old_w, *old_e, *_entries("s->error_", model.p), "s->seen_"]
    memory += _entries("s->rest_", model.n if past else 0) + ["s->strain_"] * design.restarts
    if design.gate:
        memory += _entries("s->reach_", model.p) + _entries("s->streak_", model.p)
    of_u, of_y, of_x = design.split(design.scales)
    values = {
        "obs": prefix,
        "real": f"{prefix}_real",
        "wide": f"{prefix}_wide_",
        "wide_type": f"int{2 * design.bits}_t",
        "hash": policy.hash,
        "model": model,
        "design": design,
        "code": _Words(design, prefix),
        "opening": opening(policy, prefix, policy.window),
        "table": [
            " ".join(f"{cell:>11}" for cell in row).rstrip() for row in choice.table(u + y + x)
        ],
        "lists": {
            "U_SCALES": of_u,
            "Y_SCALES": of_y,
            "X_SCALES": of_x,
            "X_STEPS_": 1 / of_x,  # these two are for the firmware, which speaks floats
            "Y_TURNS_": design.split(1.0 * design.turns)[1],
        },
        "fraction": design.fraction.tolist(),
        "dropped": design.dropped.tolist(),
        "memory": memory,
        "past": past,
        "u": u,
        "y": y,
        "x": x,
        "e": e,
        "z": old_w + e + old_e,
        "shifts": [
            *zip(old_w[model.n :], old_w, strict=False),
            *zip(old_e, e + old_e, strict=False),
        ][::-1],
        "needs_u": bool(model.D.any()),
        "strain": STRAIN,
        "most_strain": MOST_STRAIN,
        "gate": design.gate,
        "gate_fraction": GATE_FRACTION,
        "gate_opening": int(OPENING),
    }
    values["recursion"] = render(TEMPLATES / "fixed-recursion.h.jinja", **values).strip()
    return render(TEMPLATES / "fixed.h.jinja", **values)


def _entries(array: str, count: int) -> list[str]:
    return [f"{array}[{i}]" for i in range(count)]


def _signed(number: int) -> str:
    return f"{'-' if number < 0 else '+'} {abs(number)}"
