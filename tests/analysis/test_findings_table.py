"""Each beat's findings are those that ``explain`` gives, and a result has its row's columns."""

import numpy as np
import pandas as pd
import pytest

import afgpu
from afgpu.archive.tables import RESULT_COLUMNS
from helpers import FORMAT_1, ecg, record


@pytest.mark.parametrize(
    ("name", "seconds"), [("default", 30), ("default", 400), ("transparent", 400), ("rr", 400)]
)
def test_a_beats_row_is_what_explain_gives(name, seconds):
    x = ecg(seconds, af=[(0.3 * seconds, 0.7 * seconds)])
    result = afgpu.score(x, 250, name)
    table = result.findings
    np.testing.assert_array_equal(table.time_s, result.beats)
    assert table.type.tolist() == result.beat_types.tolist()
    for _, row in table.iloc[[3, len(table) // 3, len(table) // 2]].iterrows():
        why = afgpu.explain(x, 250, name, beat_s=row.time_s)
        told = {one.name: one.value for one in why.inputs}
        told |= {f"p_{label}": p for label, p in why.probabilities.items()}
        assert list(table.columns[2 : 2 + len(told)]) == list(told)
        assert row[list(told)].tolist() == pytest.approx(list(told.values()), rel=0.02, abs=0.02)


def test_a_model_of_windows_gives_each_beat_its_windows():
    x = ecg(20, af=True)
    table, why = afgpu.score(x, 250, FORMAT_1).findings, afgpu.explain(x, 250, FORMAT_1)
    assert len(table) > 10 and table.p_af.nunique() == 1
    assert table[why.inputs[0].name][0] == pytest.approx(why.inputs[0].value, rel=1e-3)


def test_no_beats_make_an_empty_table():
    for seconds in (10, 100):
        table = afgpu.score(np.zeros(250 * seconds), 250).findings
        assert table.empty and "p_wave" in table


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_the_beats_set_has_each_files_rows_in_order(cli, tmp_path, suffix):
    lengths = {"=a": 100, "b": 10, "c": 20, "d": 10, "e": 10}
    paths = [record(tmp_path / "in" / name, ecg(size)) for name, size in lengths.items()]
    (tmp_path / "in/c.dat").write_bytes(b"")
    out = tmp_path / f"beats.{suffix}"
    assert "c." in cli("features", tmp_path / "in", "--set", "beats", "--out", out, status=1).err
    table = getattr(pd, f"read_{suffix}")(out)
    assert table.record.unique().tolist() == ["'=a" if suffix == "csv" else "=a", "b", "d", "e"]
    own = afgpu.score(paths[0]).findings
    for rows in (table[: len(own)], afgpu.feature_table(paths[0], "beats")):
        pd.testing.assert_frame_equal(rows.iloc[:, 1:], own, check_dtype=False, atol=1e-3)


def test_a_result_has_the_columns_of_its_row(tmp_path):
    path = record(tmp_path / "a", ecg(300, af=[(100, 200)]))
    row, result = afgpu.score_files(path).iloc[0], afgpu.score(path)
    names = list(RESULT_COLUMNS)
    for name in set(names[names.index("lead") :]) & set(row.index):
        value = len(result.episodes) if name == "episodes" else getattr(result, name)
        assert pd.isna(row[name]) if value is None else value == pytest.approx(row[name], abs=1e-3)
    assert result.min_heart_rate_bpm < result.max_heart_rate_bpm
