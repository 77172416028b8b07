"""A wrong type or shape, given to anything public, gets an error that says what was expected."""

import inspect
from contextlib import suppress

import numpy as np
import pytest
import torch

import afgpu
from afgpu import anfis, dsp, findings
from helpers import ecg, labelled_folder

X, TABLE = torch.randn(2, 600), torch.randn(20, 2)
CENTRES = torch.tensor([[-1.0, 0.0, 1.0]] * 2)
SCALER, RULES = anfis.Scaler.fit(TABLE), anfis.grid_rules(CENTRES)
NETWORK = anfis.ANFIS(RULES, SCALER, 2)
HYBRID = anfis.Hybrid(NETWORK, anfis.CrossEntropy(), anfis.Ridge())
CLASSES, SIGNAL = torch.arange(20) % 2, {"signal": ecg(6), "fs": 250}
# Good arguments. Training stops at its data, which is looked for only after its options.
CALLS = {
    afgpu.score: SIGNAL,
    afgpu.explain: SIGNAL,
    afgpu.read: {"path": "in/r000"},
    afgpu.load: {"name": "rr"},
    afgpu.save: {"model": afgpu.load("rr"), "path": "m"},
    afgpu.score_files: {"paths": "in/r000"},
    afgpu.corrected: {"results": "nowhere"},
    afgpu.feature_table: {"paths": "in/r000", "set": "dwt"},
    afgpu.write_report: {"path": "nowhere", "out": "r.html"},
    afgpu.export: {"model": "sods-mu", "out": "m.pt", "fs": 250},
    afgpu.train: {"data": "nowhere", "model": "transparent"},
    afgpu.evaluate: {"data": "nowhere"},
    afgpu.register: {"finding": findings.Rate},
    afgpu.Monitor: {"fs": 250},
    afgpu.Monitor(250).push: {"samples": np.zeros(9)},
    afgpu.Pipeline: {"features": dsp.SODSFeatures(100), "fs": 100},
    afgpu.AFModule: {"model": "transparent", "augment": False},
    afgpu.AFDataModule: {"data": "in"},
    findings.Measure: {"name": "a", "anchors": (1, 2, 3)},
    dsp.BandPass: {"low": 1, "high": 30, "fs": 100},
    dsp.BeatDetector: {"fs": 100},
    dsp.DWT: {},
    dsp.SWT: {},
    dsp.Resample: {"fs": 250, "target_fs": 100},
    dsp.SODSFeatures: {"fs": 100},
    dsp.SODSFit: {"fs": 50, "lags": 20},
    dsp.WaveletFeatures: {},
    dsp.autocorrelation: {"x": X, "lags": 3},
    dsp.bessel_spectrum: {"coefficients": X},
    dsp.fourier_bessel: {"x": X[:, :50]},
    dsp.normalise: {"x": X},
    dsp.rr_intervals: {"beats": X.cumsum(1)},
    dsp.sliding_windows: {"x": X, "size": 4, "hop": 2},
    dsp.sods: {"x": X, "fs": 100},
    dsp.teager_energy: {"x": X},
    anfis.ANFIS: {"rules": RULES, "scaler": SCALER},
    anfis.Hybrid: {"anfis": NETWORK, "objective": anfis.CrossEntropy(), "ridge": anfis.Ridge()},
    anfis.Ridge: {},
    anfis.RuleBase: vars(RULES),
    anfis.Scaler: {"centre": torch.zeros(2), "scale": torch.ones(2), "squash": False},
    anfis.Scaler.fit: {"x": TABLE},
    anfis.grid_rules: {"centres": CENTRES},
    anfis.kmeans_rules: {"z": TABLE, "count": 2},
    anfis.spread_centres: {"z": TABLE, "sets": 3},
    anfis.subtractive_rules: {"z": TABLE},
    anfis.written_rules: {"lines": ["IF a is low"], "names": ["a", "b"], "centres": CENTRES},
    NETWORK.explain: {"x": TABLE},
    HYBRID.observe: {"x": TABLE, "targets": CLASSES},
    HYBRID.fit: {"x": TABLE, "targets": CLASSES, "epochs": 1},
}
WRONG = object(), [object()], {"a": 1}, 1.5, torch.zeros(2, 3, 4, 5), np.zeros((7, 7, 7)), None


def test_every_public_function_is_tried():
    public = (getattr(one, name) for one in (afgpu, anfis, dsp, findings) for name in one.__all__)
    assert [one for one in public if inspect.isfunction(one) and one not in CALLS] == []


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("function", CALLS, ids=lambda one: one.__qualname__)
def test_no_wrong_argument_gives_a_bare_error(function, tmp_path, monkeypatch):
    monkeypatch.chdir(labelled_folder(tmp_path / "in", 2).parent)
    bare = []
    signature = inspect.signature(function.__init__ if inspect.isclass(function) else function)
    for name, parameter in signature.parameters.items():
        if name == "self" or parameter.kind == parameter.VAR_KEYWORD:
            continue
        for value in WRONG[: -1 if parameter.default is None else None]:
            try:
                with suppress(afgpu.AfgpuError):
                    function(**CALLS[function] | {name: value})
            except Exception as error:
                bare.append(f"{name}={type(value).__name__}: {error!r:.80}")
        with pytest.raises(afgpu.AfgpuError):
            function(**CALLS[function] | {name: WRONG[0]})
    assert bare == []


@pytest.mark.parametrize(
    "layer",
    [dsp.BandPass(1, 30, 100), dsp.DWT(), dsp.SWT(), dsp.Resample(250, 100), dsp.BeatDetector(100)]
    + [dsp.SODSFeatures(100), dsp.WaveletFeatures(), afgpu.load("rr"), afgpu.load("rr").at(250)],
    ids=lambda layer: type(layer).__name__,
)
def test_a_layer_says_what_it_takes(layer):
    for wrong in (X.numpy(), X.long(), X[0, 0]):
        with pytest.raises(afgpu.UsageError, match=r"x must be a Tensor of floats, \(.*time\)"):
            layer(wrong)
    with pytest.raises(afgpu.UsageError, match=r"lengths must be .*\(batch,\), with batch = 2"):
        layer(X, torch.tensor([600, 600, 600]))


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda: afgpu.score(ecg(6), "250"), "score: fs must be a number; not '250'"),
        (lambda: afgpu.score(ecg(6), 250, torch.nn.Linear(1, 1)), "put it in an afgpu.Pipeline"),
        (lambda: afgpu.score_files(ecg(6)), "paths must be files or folders"),
        (lambda: afgpu.Monitor(250).push(np.zeros((2, 500))), r"one lead, \(samples,\)"),
        (lambda: afgpu.train("in", learning_rate="fast"), "learning_rate must be a number"),
        (lambda: NETWORK(X), "must have 2 inputs, not 600"),
        (lambda: HYBRID.observe(TABLE, CLASSES + 1), "classes count from 0"),
        (lambda: HYBRID.observe(TABLE, CLASSES[:5]), "with samples = 20"),
        (lambda: dsp.SODSFit(50, 20)(X), "20 lags"),
        (lambda: dsp.sods(X[:, :3], 100), "5 samples or more"),
        (lambda: dsp.sliding_windows(X, 601, 1), "601 samples or more"),
    ],
)
def test_the_error_says_what_was_expected(call, said):
    with pytest.raises(afgpu.UsageError, match=said):
        call()


def test_numbers_of_classes_are_their_one_hot_rows():
    losses, grams = [], []
    for targets in (CLASSES, torch.eye(2)[CLASSES]):
        hybrid = anfis.Hybrid(NETWORK, anfis.CrossEntropy(), anfis.Ridge())
        losses.append(hybrid.observe(TABLE, targets, torch.ones(20)))
        grams.append(hybrid.equations.moment)
    assert losses[0] == losses[1] and torch.equal(*grams)
