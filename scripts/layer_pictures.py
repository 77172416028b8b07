"""Pictures of the layers at work. For the README's: python -m scripts.layer_pictures"""

from pathlib import Path
from typing import Any

import numpy as np
import pywt
import torch
from matplotlib.figure import Figure

import afgpu
from afgpu import dsp
from afgpu.analysis.explanation import atrial_signal
from afgpu.findings.marks import FRAME
from afgpu.models.description import plain_rules, rules_of
from afgpu.report import plots
from scripts import datasets
from scripts.arguments import parser_for

_HEIGHTS = 1.3, 1.1, 0.9, 0.8, 1.1, 1, 0.8
_WAVES = {"P": "C0", "QRS": "0.15", "T": "0.75"}
_COLOURS = {"af": "C3", "flutter": "C4", "other": "C1", "normal": "C0", "noisy": "0.6"}
_STYLES: dict[str, Any] = {
    "before": {"color": "0.3", "linestyle": "--", "zorder": 3},
    "after": {"color": "C3"},
}


@torch.no_grad()
def learned_layers(before: Any, after: Any, out: Path) -> None:
    """The ``band`` and the ``wavelets`` of a pipeline's features, before and after training."""
    figure = Figure((9, 3.2), layout="constrained")
    gains, shapes = figure.subplots(1, 2)
    for (name, style), features in zip(_STYLES.items(), (before, after), strict=True):
        fs, size = features.band.fs, 2**14
        impulse = torch.zeros(1, size).index_fill(1, torch.tensor([size // 2]), 1.0)
        gain = torch.fft.rfft(features.band(impulse)[0]).abs()
        label = "{}: {:.2f} to {:.1f} Hz".format(name, *features.band.cutoffs())
        gains.semilogx(np.fft.rfftfreq(size, 1 / fs)[6:], gain[6:], label=label, **style)
        low, high = features.wavelets.dwt.filters().numpy()
        wavelet = pywt.Wavelet(name, [low[::-1], high[::-1], low, high])
        wavelet.orthogonal = True
        _, psi, time = wavelet.wavefun(5)
        shapes.plot(time, psi, label=name, **style)
    gains.set(title="The band-pass", xlabel="Hz", ylabel="gain", ylim=(0, 1.3))
    shapes.set(title="The wavelet", xlabel="time, in samples of its level", ylim=(-1.1, 1.9))
    for axes in (gains, shapes):
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, ncols=2, loc="upper center", fontsize=9)
    plots.save(figure, out)


def _stage(axes: Any, title: str, said: str) -> Any:
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.set(yticks=[])
    place = {"transform": axes.transAxes, "ha": "right"}
    axes.text(-0.015, 0.56, title, weight="bold", fontsize=11, va="bottom", **place)
    axes.text(-0.015, 0.5, said, color="0.35", fontsize=9, va="top", **place)
    return axes


def _legend(axes: Any) -> None:
    axes.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5), fontsize=9)


@torch.no_grad()
def stages(path: Path, start_s: float, end_s: float, out: Path) -> None:
    """What each stage of ``default`` makes of a stretch of a recording's first lead."""
    model, recording = afgpu.load(), afgpu.read(path, lead=0)
    result, lead = afgpu.score(recording), recording.leads[0]
    assert isinstance(result, afgpu.Result)
    beats = result.findings.query(f"{start_s - 2} < time_s < {end_s + 2}")
    raw = torch.from_numpy(lead.read(round(start_s * lead.fs), round(end_s * lead.fs)))
    x, at = dsp.Resample(lead.fs, model.fs)(raw[None]), beats.time_s - start_s
    time = np.arange(x.shape[1]) / model.fs
    figure = Figure((10, 6.2), layout="constrained")
    panels = figure.subplots(7, sharex=True, height_ratios=_HEIGHTS)
    ecg, bands, waves, atria, found, rules, call = panels

    wide = torch.from_numpy(lead.read(*(round(s * lead.fs) for s in (start_s - 30, end_s + 30))))
    marks = model.detector.mark(dsp.Resample(lead.fs, model.fs)(wide[None]), None, None).marks
    frames = (np.arange(marks.waves.shape[1]) + 0.5) * FRAME / model.fs - 30
    _stage(ecg, "ECG", "any rate, any leads").plot(np.arange(len(raw)) / lead.fs, raw, "k", lw=0.6)

    _stage(bands, "Filter and wavelets", "their cut-offs and taps are learned")
    channels = model.detector.network.channels
    for row, band in enumerate(channels.wavelets(channels.band(x))[1:4]):
        bands.plot(time, band[0] / band.abs().max() + 1.3 * row, "0.35", lw=0.5)

    _stage(waves, "Wave network", "marks each wave where it falls")
    for (name, colour), own in zip(_WAVES.items(), marks.waves[0].T, strict=True):
        waves.fill_between(frames, own, fc=colour, lw=0, label=name)

    atrial = atrial_signal(model, lead, start_s, end_s)
    rate = beats.atrial_rate[beats.p_af > 0.5].median()
    _stage(atria, "SODS", f"the atria alone: {rate:.0f} a minute in AF")
    atria.plot(time[: len(atrial)], atrial[: len(time)], "C2", lw=0.6)

    _stage(found, "Findings", f"two of {len(model.inputs)}, for each beat").axhline(
        0, c="0.8", lw=0.6
    )
    found.plot(at, beats.p_wave_near, "C0.-", lw=0.8, label="P wave")
    found.plot(at, beats.irregular_near, "C1.-", lw=0.8, label="irregular")

    _stage(rules, "ANFIS", f"the share of each of {len(rules_of(model))} rules")
    inputs = torch.tensor(beats[[spec.name for spec in model.inputs]].to_numpy())
    firing, below = model.anfis().explain(inputs).firing.numpy(), np.zeros(len(beats))
    for name, colour in _COLOURS.items():
        own = [number for number, rule in enumerate(rules_of(model)) if rule.conclusion == name]
        for number in own:
            shown = number == own[0] and firing[:, own].sum(1).max() > 0.1
            label = f"THEN {'AF' if name == 'af' else name}" if shown else ""
            above = below + firing[:, number]
            rules.fill_between(at, below, above, step="mid", fc=colour, ec="w", lw=0.5, label=label)
            below = above
    strongest = f"The strongest rule at the end. {plain_rules(model)[firing[-1].argmax()]}"
    rules.set_title(strongest, loc="right", color="C3", fontsize=8.5, pad=2)

    _stage(call, "Episodes", "from each beat's probability").plot(
        at, beats.p_af, "C3.-", lw=0.8, label="p(AF)"
    )
    shown_episodes = [one for one in result.episodes if one.start_s < end_s and one.end_s > start_s]
    for episode in shown_episodes:
        call.axvspan(
            episode.start_s - start_s, episode.end_s - start_s, fc="C3", alpha=0.15, label="episode"
        )
    call.set(xlim=(0, end_s - start_s), ylim=(-0.1, 1.1), xlabel="seconds")
    for axes in (waves, found, rules, call):
        _legend(axes)
    plots.save(figure, out)


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    stages(datasets.folder("mitdb") / "201", 466, 488, datasets.ROOT / "docs/images/pipeline.png")
