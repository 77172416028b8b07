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
    return format(value, ".0f" if abs(value) >= 100 else ".3g" if abs(value) >= 10 else ".2g")


@torch.no_grad()
def premises(
    anfis: ANFIS,
    names: Sequence[str],
    units: Sequence[str] | None = None,
    ranges: Sequence[Sequence[float]] | None = None,
    most: int | None = None,
) -> list[str]:
    """Return ``IF … AND …`` for each rule. With ``units``, each set shows where it is over half.

    That is kept within each input's ``ranges``. A cluster has a set on every input, of which only
    the ``most`` that set it apart from the other clusters are shown.
    """
    centres, widths = anfis.sets.centres.T, anfis.sets.log_widths.exp().T
    labels, words = set_names(anfis), {power: word for word, power in HEDGES.items()}

    def condition(column: int, chosen: int, power: float) -> str:
        label = f"{words[power]} {labels[chosen]}".strip()
        if label and not units:
            return f"{names[column]} is {label}"
        reach = widths[chosen] * half_distance(anfis.sets, power)[:, chosen]
        edges = torch.stack([anfis.scaler.inverse(centres[chosen] + s * reach) for s in (-1, 1)])
        inside = edges[:, column].clamp(*ranges[column]) if ranges else edges[:, column]
        low, high = map(_amount, inside.tolist())
        if low == high:  # a narrow cluster
            low, high = (f"{value:.4g}" for value in inside.tolist())
        open_ended = {"low": f"under {high}", "high": f"over {low}"}
        span = open_ended.get(labels[chosen], f"{low} to {high}")
        span = f"{span} {units[column]}".strip() if units else span
        return f"{names[column]} is " + (f"{label} ({span})" if label else span)

    def premise(row: list[int], powers: list[float]) -> str:
        columns = [at for at, chosen in enumerate(row) if chosen != ANY]
        hidden = 0 if anfis.sets.shoulders or not most else max(len(columns) - most, 0)
        apart = (centres - centres.mean(0)).abs() / widths
        shown = sorted(sorted(columns, key=lambda at: float(apart[row[at], at]))[hidden:])
        text = " AND ".join(condition(at, row[at], powers[at]) for at in shown)
        return f"IF {text}" + (f" AND {hidden} more" if hidden else "")

    return list(map(premise, anfis.table.tolist(), anfis.powers.tolist()))
