"""The layers that only older checkpoints need. They score, explain and export; none is trained.

Importing this registers their findings, under the names that those checkpoints list.
"""

from afgpu.models.stored import (  # noqa: F401
    atrial_rhythm,
    beat_type,
    disturbance,
    flutter,
    noise,
    p_wave,
    shape,
)
