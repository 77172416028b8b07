"""The measurements of a run, in order. Those that compile are last, as they may use up its time."""

from functools import partial

import torch

from scripts.benchmarks.gpu import card, command, model, peer, right, training
from scripts.benchmarks.gpu.running import Measurement

PARTS = "right", "card", "model", "command", "training", "peer"


def measurements(device: torch.device) -> list[Measurement]:
    """The CPU has no graphs, and most are so slow at bfloat16 that it is left out there too."""
    is_gpu = device.type == "cuda"
    devices = [device, torch.device("cpu")] if is_gpu else [device]
    precisions = ["float32", "bfloat16"] if is_gpu else ["float32"]

    def of_model(mode: str, limit_s: float) -> list[Measurement]:
        return [
            Measurement("model", f"{mode} {one}", limit_s, partial(model.throughput, mode, one))
            for one in precisions
        ]

    return [
        Measurement("right", "cuda tests", 130, right.cuda_tests, is_timed=False),
        Measurement("right", "score", 100, right.scoring, is_timed=False),
        Measurement("right", "explain", 100, right.explaining, is_timed=False),
        Measurement("right", "TorchScript", 130, right.torchscript, is_timed=False),
        Measurement("card", "rates", 40, card.rates),
        *of_model("eager", 40),
        Measurement("model", "shares", 30, model.shares),
        Measurement("model", "kernels", 30, model.kernels),
        Measurement("command", "start-up", 40, command.start_up),
        *(
            Measurement("command", f"{length}, {one.type}", 70, partial(command.whole, length, one))
            for length in ("long", "10 s")
            for one in devices
        ),
        Measurement("command", "repeated calls", 60, command.repeated_calls),
        *(Measurement("training", one.type, 60, partial(training.steps, one)) for one in devices),
        *(Measurement("peer", one, 40, partial(peer.throughput, one)) for one in precisions),
        *(of_model("graph", 30) if is_gpu else []),
        *of_model("compiled", 150),
    ]
