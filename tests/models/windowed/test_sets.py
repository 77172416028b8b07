import numpy as np
import pandas as pd
import pytest
import pywt
import torch

import afgpu
from afgpu.dsp.hrv import hrv
from helpers import ecg, record, rows


def features(cli, tmp_path, signal, *options):
    cli(
        "features",
        record(tmp_path / "r", signal),
        "--out",
        tmp_path / "f.parquet",
        "--set",
        *options,
    )
    return pd.read_parquet(tmp_path / "f.parquet")


@pytest.mark.parametrize(
    ("name", "width", "count"), [("sods", 12, 27), ("dwt", 5, 6), ("fb-teo", 47, 1)]
)
def test_columns_and_windows(cli, tmp_path, name, width, count):
    table = features(cli, tmp_path, ecg(), name)
    assert list(table.columns[:3]) == ["record", "start_s", "end_s"]
    assert table.shape == (count, 3 + width)
    assert np.isfinite(table.iloc[:, 1:].to_numpy()).all()


@pytest.mark.parametrize("normalisation", ["zscore", "minmax", "symmetric"])
def test_dwt_statistics_equal_pywavelets(cli, tmp_path, normalisation):
    x = ecg(700).round(3)
    table = features(cli, tmp_path, x, "dwt", "--normalisation", normalisation)
    part = x[130 * 1200 :][:1200].astype(float)
    unit = (part - part.min()) / np.ptp(part)
    scaled = {
        "zscore": (part - part.mean()) / part.std(),
        "minmax": unit,
        "symmetric": 2 * unit - 1,
    }
    d4 = pywt.wavedec(scaled[normalisation], "db4", "periodization", 5)[2]
    expected = [624, 628.8, np.mean(d4**2), d4.max(), d4.min(), d4.mean(), d4.std(ddof=1)]
    assert len(d4) == 75
    np.testing.assert_allclose(table.iloc[130, 1:].to_numpy(float), expected, 1e-4, 1e-5)


def test_sods_of_a_sine_and_the_two_conventions(cli, tmp_path):
    x = 30 * np.sin(2 * np.pi * 10 * np.arange(3000) / 250)
    paper, true = (
        features(cli, tmp_path, x, "sods", "--convention", c).iloc[4] for c in ("paper", "true")
    )
    assert paper.omega == true.omega == pytest.approx(20 * np.pi, rel=0.01)
    assert (paper.domega_dt, paper.dmu_domega) == pytest.approx(
        (paper.omega / 4, paper.mu_over_omega)
    )
    assert true.domega_dt != paper.domega_dt
    assert features(cli, tmp_path, x, "sods", "--domain", "spectrum").omega[4] < 5


def test_a_gap_costs_only_its_own_windows(cli, tmp_path):
    x = ecg()
    x[2600:2900] = np.nan
    assert features(cli, tmp_path, x, "sods").start_s.tolist() == [*range(7), *range(12, 27)]


def test_fb_teo_predictors_tell_af_from_sinus_rhythm(cli, tmp_path):
    sinus, af = (features(cli, tmp_path, ecg(af=af), "fb-teo").iloc[0] for af in (False, True))
    assert (sinus.hr_mean, sinus.rr_median) == pytest.approx((72, 60 / 72), rel=0.02)
    assert af.teo_hr_sd > 5 * sinus.teo_hr_sd
    assert af.p_t_morphology < sinus.p_t_morphology / 2


def swaying(count):
    """40 ms at 0.1 Hz and 20 ms at 0.25 Hz, which are powers of 800 and 200 ms²."""
    times = [0.0]
    for _ in range(count):
        t = times[-1]
        times.append(t + 0.8 + 0.04 * np.sin(0.2 * np.pi * t) + 0.02 * np.sin(0.5 * np.pi * t))
    return np.diff(times) * 1000


def measures(rr):
    row = torch.tensor(rr)[None]
    return {name: float(value) for name, value in hrv(row, row > 0, rr.sum() / 1000).items()}


def test_hrv_equals_neurokit():
    import neurokit2

    rr = (
        swaying(2250) + np.random.default_rng(0).normal(0, 15, 2250) + np.linspace(-50, 50, 2250)
    ).round()
    peaks, ours = np.append(0, rr.cumsum()).astype(int), measures(rr)
    theirs = neurokit2.hrv_time(peaks, 1000).iloc[0]
    exact = {"sdnn_ms": "SDNN", "rmssd_ms": "RMSSD", "sdsd_ms": "SDSD", "pnn50": "pNN50"}
    for name, other in exact.items():
        assert ours[name] == pytest.approx(theirs[f"HRV_{other}"], rel=1e-3)
    for name, other in {
        "sdann_ms": "SDANN5",
        "sdnn_index_ms": "SDNNI5",
        "triangular_index": "HTI",
    }.items():
        assert ours[name] == pytest.approx(theirs[f"HRV_{other}"], rel=0.08)
    spectrum = neurokit2.hrv_frequency(peaks, 1000, normalize=False).iloc[0]
    assert (ours["lf_ms2"], ours["hf_ms2"]) == pytest.approx(
        (spectrum.HRV_LF, spectrum.HRV_HF), rel=0.1
    )


def test_hrv_closed_forms():
    found = measures(swaying(400))
    assert (found["lf_ms2"], found["hf_ms2"]) == pytest.approx((800, 200), rel=0.05)
    triangle = np.random.default_rng(0).triangular(650, 800, 1000, 50_000)
    assert measures(triangle)["tinn_ms"] == pytest.approx(350, abs=16)


def test_hrv_ignores_padding():
    rr = torch.full((2, 900), 700.0).double()
    rr[0, :400] = torch.tensor(swaying(400))
    together = hrv(rr, torch.arange(900) < torch.tensor([[400], [900]]), 700.0)
    np.testing.assert_allclose(
        [v[0] for v in together.values()], list(measures(swaying(400)).values()), 1e-6, 1e-6
    )


def test_hrv_is_empty_where_the_recording_is_too_short(cli, tmp_path):
    record(tmp_path / "in/short")
    (tmp_path / "in/long.rr").write_text("\n".join(map(str, swaying(200))))
    cli("features", tmp_path / "in", "--set", "hrv", "--out", tmp_path / "f.csv")
    long, short = rows(tmp_path / "f.csv")
    assert float(short["mean_nn_ms"]) == pytest.approx(833, abs=10)
    assert short["omega_band"]
    assert short["hf_ms2"] == short["sdann_ms"] == short["autonomic"] == long["vlf_ms2"] == ""
    assert long["autonomic"] == "sympathetic"


def test_the_feature_table_from_python_is_the_command_s(cli, tmp_path):
    record(tmp_path / "in/a", ecg(90))
    (tmp_path / "in/bad.edf").write_text("x" * 999)
    cli("features", tmp_path / "in", "--set", "inputs", "--out", tmp_path / "f.csv", status=1)
    with pytest.warns(UserWarning, match="bad.edf"):
        table = afgpu.feature_table(tmp_path / "in")
    assert table.shape == (3, 3 + len(afgpu.load().inputs))
    assert table.p_wave.tolist() == [float(row["p_wave"]) for row in rows(tmp_path / "f.csv")]
