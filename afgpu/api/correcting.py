"""``afgpu.corrected``: a results folder's tables, as a reviewer corrected them."""

from pathlib import Path
from typing import TYPE_CHECKING

from afgpu.api.tables import frames_of
from afgpu.archive.corrected import CorrectedFolder
from afgpu.checks import checked
from afgpu.datasets.follow_up import Blanking

if TYPE_CHECKING:
    from pandas import DataFrame


@checked()
def corrected(
    results: str | Path,
    corrections: str | Path | None = None,
    *,
    blanking: int | None = None,
    blanking_from: str | None = None,
    parquet: bool = False,
    with_episodes: bool = False,
    with_events: bool = False,
    with_patients: bool = False,
    with_hours: bool = False,
) -> "DataFrame | tuple[DataFrame, ...]":
    """Apply corrections to a results folder, and write its tables to ``corrected/`` in it.

    The options are the flags of ``afgpu correct``. The model's own tables stay as they are.

    Args:
        corrections: A file that ``afgpu review`` wrote. By default, the folder's own.
        with_episodes: With this and the like, return more tables, as :func:`score_files` does.

    Returns:
        The table of ``corrected/records.csv``.

    >>> _ = afgpu.score_files("night.edf", "night")
    >>> with open("night/corrections.csv", "w") as file:
    ...     print("record,start_s,end_s,label", "night,0,300,not_af", sep="\\n", file=file)
    >>> afgpu.corrected("night")[["model_label", "label", "reviewed_share"]].values.tolist()
    [['af', 'not_af', 0.5]]
    """
    folder = CorrectedFolder(Path(results), None if corrections is None else Path(corrections))
    folder.check_corrections()
    folder.write(Blanking.given(blanking, blanking_from), parquet)
    wanted = {"episodes": with_episodes, "events": with_events, "patients": with_patients}
    return frames_of(folder.tables(), folder.rows(), **wanted, hours=with_hours)
