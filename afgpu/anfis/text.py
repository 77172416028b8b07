"""Rules in words, and in the inputs' own units."""

from collections.abc import Sequence

import torch

from afgpu.anfis.memberships import half_distance
from afgpu.anfis.network import ANFIS
from afgpu.anfis.rulebase import ANY, HEDGES, SET_NAMES


def set_names(anfis: ANFIS) -> Sequence[str]:
    """Sets that are shared between rules have names; a cluster's own set has none."""
    count = anfis.sets.centres.shape[1]
    return SET_NAMES.get(count, [""] * count) if anfis.sets.shoulders else [""] * count


def _amount(value: float) -> str:
    return (
        f"{value:.0f}"
        if abs(value) >= 100
        else f"{value:.3g}"
        if abs(value) >= 10
        else f"{value:.2g}"
    )


@torch.no_grad()
def premises(anfis: ANFIS, names: Sequence[str], units: Sequence[str] | None = None) -> list[str]:
    """``IF … AND …`` for each rule. With ``units``, each set shows where it is above one half."""
    centres, widths = anfis.sets.centres.T, anfis.sets.log_widths.exp().T
    labels, words = set_names(anfis), {power: word for word, power in HEDGES.items()}

    def condition(column: int, chosen: int, power: float) -> str:
        label = f"{words[power]} {labels[chosen]}".strip()
        if label and not units:
            return f"{names[column]} is {label}"
        reach = widths[chosen] * half_distance(anfis.sets, power)[:, chosen]
        low, high = (
            _amount(float(anfis.scaler.inverse(centres[chosen] + sign * reach)[column]))
            for sign in (-1, 1)
        )
        span = {"low": f"under {high}", "high": f"over {low}"}.get(
            labels[chosen], f"{low} to {high}"
        )
        span = f"{span} {units[column]}".strip() if units else span
        return f"{names[column]} is " + (f"{label} ({span})" if label else span)

    return [
        "IF "
        + " AND ".join(
            condition(at, chosen, powers[at]) for at, chosen in enumerate(row) if chosen != ANY
        )
        for row, powers in zip(anfis.table.tolist(), anfis.powers.tolist(), strict=True)
    ]
