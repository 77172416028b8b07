"""``afgpu.score`` and ``afgpu.explain``, for arrays, tensors, open recordings or paths."""

from typing import Any

from afgpu.analysis.explanation import Explanation, Focus, explanation_of, focus_on
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.result import Result
from afgpu.api.given_models import ModelGiven, analyser_for
from afgpu.checks import checked
from afgpu.errors import UsageError
from afgpu.io.given import recordings_of
from afgpu.io.recording import ReadOptions, leads_of
from afgpu.models.devices import Device
from afgpu.models.durations import LONGEST_WHOLE_S, WINDOW_S


@checked()
def score(
    signal: Any,
    fs: float | None = None,
    model: ModelGiven = None,
    *,
    lead: str | int | None = None,
    units: str | None = None,
    min_episode_s: float = 30.0,
    device: Device = None,
    flutter: str = "other",
    threshold: float | None = None,
) -> Result | list[Result]:
    """Find AF in one recording, or in several.

    Args:
        signal: An array or tensor ``(samples,)``, a path or a :class:`Recording`, which gives a
            :class:`Result`. ``(batch, samples)``, ``(batch, leads, samples)``, or a list of any of
            the first three, gives a list of them. Missing samples are NaN.
        fs: The sampling rate in Hz, of an array or of a file that states none.
        model: A shipped model's name, a checkpoint's path, or a loaded model.
        lead: A lead's name or position. With it, a 2-D array is one recording's leads.
            Without it, every lead of a file is used.
        units: ``V``, ``mV`` or ``uV``. An array is in millivolts unless this says otherwise.
        min_episode_s: The shortest episode, unless half of the analysable time is less.
        device: ``cpu``, ``cuda``, ``cuda:N`` or the untried ``mps``. CUDA if it works.
        flutter: With ``af``, flutter counts into the label, the burden and the episodes of AF.
        threshold: The probability from which AF is called. Without it, the likeliest class is.

    Raises:
        ReadError: If a recording cannot be read, or is shorter than 5 s.
        UsageError: If an argument is wrong.

    >>> result = afgpu.score("night.edf")
    >>> result.label, len(result.episodes)
    ('af', 1)
    >>> signal = afgpu.read("night.edf").signal
    >>> [one.label for one in afgpu.score([signal[:5000], signal[30000:37500]], fs=250)]
    ['normal', 'af']
    """
    reading = ReadOptions.given(lead, fs, units)
    options = ScoreOptions(
        None,
        reading,
        None,
        min_episode_s,
        device,
        flutter=flutter,
        threshold=threshold,
        details=True,
    )
    analyser = analyser_for(model, options)
    recordings, batch = recordings_of(signal, analyser.reading)
    results = analyser.score(recordings)
    return results if batch else results[0]


@checked()
def explain(
    signal: Any,
    fs: float | None = None,
    model: ModelGiven = None,
    *,
    start_s: float = 0.0,
    end_s: float | None = None,
    beat_s: float | None = None,
    lead: str | int | None = None,
    units: str | None = None,
    device: Device = None,
) -> Explanation:
    """Explain one window of whatever :func:`afgpu.score` takes, judged by itself.

    Without ``end_s``, the window runs to the end of a short recording, or lasts 30 s.
    With ``beat_s``, explain instead the decision on the beat nearest to that time. Times are
    in seconds from the start, and the other arguments are those of :func:`afgpu.score`.

    Raises:
        UsageError: If a time is outside the recording, or the model has no rules.

    >>> why = afgpu.explain("night.edf", beat_s=170)
    >>> why.label, why.rules[0].text.endswith("THEN AF")
    ('af', True)
    """
    reading = ReadOptions.given(lead, fs, units)
    analyser = analyser_for(model, ScoreOptions(reading=reading, device=device))
    recordings, batch = recordings_of(signal, analyser.reading)
    if batch:
        raise UsageError("explain takes one recording, not a batch")
    found, duration = recordings[0], recordings[0].duration_s
    own, leads = analyser.scorer_for(found).model, leads_of(found)
    if beat_s is not None:
        if not 0 <= beat_s <= duration:
            raise UsageError(f"{beat_s:g} s is not within the recording's {duration:g} s")
        return explanation_of(own, leads[0], focus_on(own, beat_s, None), leads)
    if end_s is None:
        end_s = duration if duration <= LONGEST_WHOLE_S else min(start_s + WINDOW_S, duration)
    if not 0 <= start_s < end_s <= duration + 1e-6:
        raise UsageError(f"{start_s:g} to {end_s:g} s is not within the recording's {duration:g} s")
    return explanation_of(own, leads[0], Focus(start_s, end_s), leads)
