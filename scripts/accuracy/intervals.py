"""Figures of the `rr` model, from beat times alone."""

from afgpu.analysis.result import Result
from afgpu.evaluation.evaluate import evaluate, score_labelled
from afgpu.evaluation.standards import Standard
from afgpu.io.discover import find_sources
from scripts import datasets
from scripts.accuracy import judging
from scripts.markdown import interval, print_table

_COLUMNS = {
    "Sensitivity": "duration_sensitivity",
    "Specificity": "duration_specificity",
    "F1": "duration_f1",
    "Episode sensitivity": "episode_sensitivity",
    "Episode PPV": "episode_ppv",
}


def rr() -> None:
    """Flutter counts as not AF in afdb. VitalDB's labels do not tell it from AF."""
    sets = {
        "afdb-beats": (datasets.labelled("afdb-beats"), "qrs"),
        "vitaldb-beats": (datasets.fold("vitaldb-beats", "test"), "atr"),
    }
    rows = []
    for name, (items, extension) in sets.items():
        for least in (30, 0):
            judged = score_labelled(
                judging.analyser("rr", beats=extension, min_episode_s=least), items
            )
            found = evaluate(judged, Standard(flutter="other")).metrics["rhythms"]["overall"]
            rows.append([name, least, *(interval(found[key], ".4f") for key in _COLUMNS.values())])
    print_table(["Database", "`--min-episode`", *_COLUMNS], rows)


def healthy() -> None:
    sets = {
        "nsrdb-beats": (find_sources([datasets.folder("nsrdb-beats")], "atr"), "atr"),
        "nsr2db-beats": (datasets.healthy_days("nsr2db-beats", "test"), "ecg"),
        "rr-series": (datasets.healthy_days("rr-series", "test"), None),
    }
    days: dict[str, list[Result]] = {}
    for name, (sources, extension) in sets.items():
        analyser = judging.analyser("rr", beats=extension)
        days[name] = analyser.score([analyser.open(source.path) for source in sources])
    days["all"] = [day for own in days.values() for day in own]
    rows = []
    for name, own in days.items():
        called = sum((day.af_burden or 0) * day.analysed_s for day in own)
        share, worst = called / sum(d.analysed_s for d in own), max(d.af_burden or 0 for d in own)
        rows.append([name, len(own), f"{share:.3%}", f"{worst:.2%}"])
    print_table(["Database", "Days", "Called AF", "The worst day"], rows)
