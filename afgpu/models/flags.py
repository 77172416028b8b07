"""What must be said beside a label, and the kinds of event. Neither needs torch."""

import enum

# The gravest comes first.
EVENT_KINDS = "ventricular", "pause", "blocked_p", "flutter", "af_run", "v_run", "s_run"


class Flag(enum.IntFlag):
    """A reason for a note on a result. Each is one bit, so that a tensor can hold them all."""

    VENTRICULAR = enum.auto()
    """Ventricular tachycardia, flutter or fibrillation is suspected."""
    PAUSE = enum.auto()
    """There is a pause of 3 s or more."""
    BLANK_PAUSE = enum.auto()
    """The longest pause shows no P wave, and so may be a lost contact or missed beats."""
    FLUTTER = enum.auto()
    """There is an episode of atrial flutter."""
    AF_OR_FLUTTER = enum.auto()
    """AF and flutter together are likelier than not, but neither has an episode."""
    NO_HEARTBEAT = enum.auto()
    """Fewer than two beats were found."""
    IMPLAUSIBLE_RATE = enum.auto()
    """Most intervals are outside 35 to 190 a minute, as when the sampling rate is wrong."""
    MOSTLY_UNREADABLE = enum.auto()
    """Under half of the recording could be analysed."""
    BROKEN_INTERVALS = enum.auto()
    """Gaps break 70% of the intervals."""
    BRIEF_AF = enum.auto()
    """There are runs of AF, but none lasts long enough for an episode."""
