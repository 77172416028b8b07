"""The way of one recording to its result."""

from dataclasses import replace

import numpy as np
import torch

from afgpu.analysis.blocks import Pending, joined, observe_blocks
from afgpu.analysis.options import ScoreOptions
from afgpu.analysis.outputs import Outputs, to_numpy
from afgpu.analysis.result import Result
from afgpu.analysis.segments import Block, blocks_of, segment_of
from afgpu.analysis.summary import result_of
from afgpu.dsp.ticks import seconds
from afgpu.errors import ReadError, UsageError
from afgpu.io.recording import AnyRecording, leads_of
from afgpu.io.spans import union
from afgpu.models.best_lead import better_of, doubtful_spans
from afgpu.models.decoding.decoder import Decoder
from afgpu.models.decoding.episodes import DecodeOptions
from afgpu.models.durations import LONGEST_WHOLE_S, PAUSE_S, SHORTEST_S
from afgpu.models.model import Model
from afgpu.models.observation import Observation

_LEADS_IN_TURN = 3  # the most of a short recording that are tried, if they are not read together


class Scorer:
    """A model and the options of a run, as the host needs them.

    ``decoder`` is the model's, on the CPU. ``details`` names what is kept of each beat, if
    anything.
    """

    def __init__(self, model: Model, options: ScoreOptions) -> None:
        if options.flutter == "af" and "flutter" not in model.outcomes:
            raise UsageError(
                f"the {model.name} model does not know flutter; leave out --flutter af"
            )
        self.model, self.options, design = model, options, model.design
        self.decoder = Decoder(design.classes, design.outcomes, design.cost)
        self.decoding = decode_options(options)
        self.details = list[str]()
        if options.details:
            self.details = [spec.name for spec in model.inputs]
            self.details += [f"p_{design.name_of(name)}" for name in model.outcomes]

    @torch.inference_mode()
    def decode(self, seen: Observation, **changes: float) -> Outputs:
        """Decode the joined observation of a long recording."""
        return Outputs(to_numpy(self.decoder(seen, self.decoding._replace(**changes))))  # type: ignore[arg-type]


def decode_options(options: ScoreOptions) -> DecodeOptions:
    """Return those of a run's options that the decoder takes."""
    return DecodeOptions(
        float(options.min_episode_s), options.flutter == "af", options.threshold or 0.0
    )


def check_duration(recording: AnyRecording) -> None:
    """Raise :class:`ReadError` if a recording is too short to score."""
    if recording.duration_s < SHORTEST_S:
        cause = "".join(f"; {note}" for note in recording.notes if "cut short" in note)
        raise ReadError(
            f"it lasts {recording.duration_s:.3g} s, and 5 s is the least that is scored" + cause
        )


def analyse(scorer: Scorer, recording: AnyRecording, samples: int) -> Pending[Result]:
    """Score a recording. A long one is read about so many ``samples`` at a time."""
    check_duration(recording)
    if recording.duration_s <= LONGEST_WHOLE_S:
        return (yield from _analyse_whole(scorer, recording))
    seen = yield from _observe_long(scorer, recording, samples)
    changes = _lead_changes(seen)
    result = result_of(
        scorer.model, scorer.details, recording, scorer.decode(seen).rows[0], changes
    )
    return replace(result, observation=to_numpy(seen)) if scorer.options.sweeps else result


def _analyse_whole(scorer: Scorer, recording: AnyRecording) -> Pending[Result]:
    """On all its leads together, or else on the first of which half can be analysed."""
    results, model, leads = [], scorer.model, leads_of(recording)
    groups = [(lead,) for lead in leads[:_LEADS_IN_TURN]] if model.judges_windows else [leads]
    for number, group in enumerate(groups):
        ((outputs, row),) = yield [segment_of(group, model.fs, 0.0, np.inf, True)]
        changes = [(0.0, number + outputs.rows[row].lead)]
        results.append(result_of(model, scorer.details, recording, outputs.rows[row], changes))
        if not groups[1:] or results[-1].analysed_s >= recording.duration_s / 2:
            return results[-1]
    return max(results, key=lambda result: result.analysed_s)


def _observe_long(scorer: Scorer, recording: AnyRecording, samples: int) -> Pending[Observation]:
    """Each next lead is read only where none before it is clean."""
    fs, duration_s, seen = scorer.model.fs, recording.duration_s, None
    wanted = np.array([[0.0, duration_s]])
    for number, lead in enumerate(leads := leads_of(recording)):
        blocks = list(blocks_of(lead, fs, wanted, scorer.options.block_s))
        if not blocks and seen is not None:
            continue
        blocks = blocks or [Block(0.0, 0.0, SHORTEST_S, SHORTEST_S)]  # it is all one hole
        own = joined((yield from observe_blocks(lead, fs, blocks, samples)), duration_s)
        own.frames.leads.fill_(number)
        with torch.inference_mode():
            seen = own if seen is None else better_of(seen, own)
            if leads[number + 1 :]:
                wanted = seconds(doubtful_spans(seen))[0].numpy()
                wanted = union(wanted[np.isfinite(wanted[:, 0])] + [-PAUSE_S, PAUSE_S])
    assert seen is not None
    return seen


def _lead_changes(seen: Observation) -> list[tuple[float, int]]:
    """The times from which the calls were made on another lead, and that lead."""
    times, leads = seconds(seen.frames.times)[0].numpy(), seen.frames.leads[0].numpy()
    changes = np.flatnonzero((np.diff(leads, prepend=-1) != 0) & np.isfinite(times))
    return list(zip(times[changes].round(3).tolist(), leads[changes].tolist(), strict=True))
