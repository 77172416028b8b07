"""What was found among some beats, in sentences that a clinician can check against the strip."""

from collections.abc import Iterator

import numpy as np

# For each reading of the beats in question: their values, and whether each counts.
Readings = dict[str, tuple[np.ndarray, np.ndarray]]
_REGULAR_STEP = 0.05  # the median change from one interval to the next
_MIXED_SHARE = 0.15  # of the beats, on each side of an episode's edge
_FLUTTER_LOG_ODDS = -1.0
_LOCKED_PERCENT, _LIKE_ITS_NEIGHBOURS = 45, 0.45  # the middle anchors of those measures


def _counted(readings: Readings, name: str) -> np.ndarray:
    values, counts = readings.get(name, (np.empty(0), np.empty(0, bool)))
    return values[counts]


def _rhythm(rr: np.ndarray, readings: Readings) -> Iterator[str]:
    if len(rr) < 3:
        return
    step, irregular = np.median(np.abs(np.diff(np.log(rr)))), _counted(readings, "irregular")
    kind = "regular" if step < _REGULAR_STEP else "irregular"
    like_af = int(np.sum(irregular > 0))
    if min(like_af, len(irregular) - like_af) > _MIXED_SHARE * len(irregular):
        kind = f"irregularly irregular for {like_af} of {len(irregular)} beats"
    elif len(irregular) and irregular.mean() > 0:
        kind = "irregularly irregular"
    elif len(irregular) and step >= _REGULAR_STEP:
        kind = "uneven, but not in the way of AF"
    yield (
        f"The rhythm is {kind}, at {60 / rr.mean():.0f} bpm: intervals run from {rr.min():.2f} to "
        f"{rr.max():.2f} s, and typically change by {step:.0%} from one to the next"
    )


def _p_waves(readings: Readings) -> Iterator[str]:
    seen, wave = _counted(readings, "p_wave") > 0, "P wave"
    if not len(seen):
        seen, wave = _counted(readings, "p_coherence") > _LIKE_ITS_NEIGHBOURS, "consistent P wave"
    if len(seen):
        mostly = seen.mean() > 0.5
        count = np.sum(seen == mostly)
        yield f"{'A' if mostly else 'No'} {wave} before {count} of {len(seen)} beats"
    if blocked := int(_counted(readings, "blocked_p").sum()):
        yield f"{blocked} P wave{'s' if blocked > 1 else ''} that no QRS follows"


def _ectopy(readings: Readings) -> Iterator[str]:
    kinds = {"v_beats": "ventricular", "s_beats": "premature supraventricular"}
    for name, kind in kinds.items():
        if count := int(np.sum(_counted(readings, name) > 0.5)):
            yield f"{count} {kind} beat{'s' if count > 1 else ''}"


def _tracing(readings: Readings) -> Iterator[str]:
    if len(flutter := _counted(readings, "flutter_waves")) and flutter.mean() > _FLUTTER_LOG_ODDS:
        rates = readings.get("locked_rate", readings.get("atrial_rate"))
        at = f", at about {rates[0].mean():.0f} waves a minute" if rates else ""
        yield f"The baseline looks like flutter{at}"
    if len(locked := _counted(readings, "atrial_locked")):
        tied = "in step with" if locked.mean() > _LOCKED_PERCENT else "unrelated to"
        yield f"The atrial waves are mostly {tied} the beats"
    if len(shape := _counted(readings, "abnormal_shape")) and shape.mean() > 0:
        yield "The conducted beat's shape is abnormal"
    if (noisy := _counted(readings, "noise") > 0).any():
        yield f"Noise hides {noisy.sum()} of {len(noisy)} beats"


def reasons(rr: np.ndarray, readings: Readings) -> tuple[str, ...]:
    """Say in sentences what the intervals ``rr``, in seconds, and any readings show."""
    return *_p_waves(readings), *_rhythm(rr, readings), *_ectopy(readings), *_tracing(readings)
