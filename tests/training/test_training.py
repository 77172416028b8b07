import json
import pickle
import re

import numpy as np
import pytest
import torch

import afgpu
from afgpu.datasets.labelled import FOUR, Labelled
from afgpu.datasets.labels import find_labelled
from afgpu.evaluation.splits import Split
from afgpu.io.recording import ReadOptions
from afgpu.models.description import rules_of
from afgpu.training.data.cache import Cache
from afgpu.training.data.corpus import StretchLoader
from afgpu.training.options import TrainOptions
from afgpu.training.train import train
from helpers import MODELS, ROOT, ecg, fluttering, labelled_folder, learnable_folder, record, rows


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return labelled_folder(tmp_path_factory.mktemp("labelled"), 24, 12)


def trained_on(folder, **options):
    return train(Split(find_labelled([folder]), [], []), TrainOptions(**options))


def tells_af(model):
    sinus, af = (afgpu.score(ecg(12, af=af, seed=99), 250, model).p_af for af in (False, True))
    return sinus < 0.5 < af


@pytest.mark.parametrize("name", MODELS)
def test_each_model_goes_through_train_score_and_evaluate(cli, tmp_path, name):
    folder, model = learnable_folder(tmp_path / "in", name), tmp_path / "m.safetensors"
    cli("train", folder, "--model", name, "--epochs", 3, "--out", model)
    cli("score", folder, "--model", model, "--out", tmp_path / "scored")
    cli("evaluate", folder, "--model", model, "--include-trained", "--out", tmp_path / "measured")
    assert {row["model"] for row in rows(tmp_path / "scored/records.csv")} == {name}
    metrics = json.loads((tmp_path / "measured/metrics.json").read_text())
    found = metrics["labels"]["classes"]["af"]
    assert found["auc"] > 0.9
    assert found["f1"] > 0.8 or name == "dwt-anfis"  # whose ridge leaves it between two classes


@pytest.mark.parametrize(
    "options",
    [
        {"method": "backprop"},
        {"rules": "kmeans", "membership": "bell"},
        {"rules": "subtractive", "order": 0, "inputs": ("rr_step", "p_coherence"), "ridge": 0.1},
        {"rules": "grid", "membership": "triangular", "inputs": ("rr_step", "p_coherence")},
        {"model": "default", "init": "default", "epochs": 1},
        {"model": "rr", "init": "rr", "epochs": 1},
        {"init": "transparent", "epochs": 1},
        {"rules": "grid", "inputs": ("rr_irregularity", "atrial_locked_near")},
    ],
)
def test_ways_to_train(folder, options):
    assert tells_af(trained_on(folder, **{"model": "transparent", "epochs": 3, **options}))


@pytest.mark.parametrize(
    "name", ["format3/default", "format2/default", "format1/rr", "format1/default"]
)
def test_fine_tuning_a_stored_model_refits_only_its_rules(folder, name):
    before = afgpu.load(path := ROOT / f"tests/stored/{name}.safetensors")
    after = trained_on(folder, init=str(path), epochs=1)
    old, new = before.state_dict(), after.state_dict()
    moved = {key.split(".")[0] for key in old if not torch.equal(old[key], new[key])}
    assert moved == {"head"} and tells_af(after)


def test_cross_validation_judges_each_recording_once(cli, folder):
    out = cli("evaluate", folder, "--model", "transparent", "--folds", 2, "--epochs", 1).out
    assert "24 recordings of 12 patients" in out


def test_one_class_is_refused_and_a_bad_file_only_warns(cli, tmp_path):
    labelled_folder(tmp_path, 2)
    (tmp_path / "r001.dat").write_bytes(b"")
    with (
        pytest.warns(UserWarning, match="r001"),
        pytest.raises(afgpu.UsageError, match="only normal"),
    ):
        trained_on(tmp_path, model="transparent")


@pytest.mark.cuda
def test_training_on_a_gpu(folder):
    assert tells_af(trained_on(folder, epochs=1, device="cuda"))


def test_arrays_train_and_evaluate_from_python(tmp_path):
    signals = [1000 * ecg(10 + i % 3, af=bool(i % 2), seed=i, bpm=60 + i) for i in range(20)]
    data = {
        "labels": np.arange(20) % 2,
        "label_map": {0: "normal", 1: "af"},
        "fs": 250,
        "units": "uV",
    }
    model = afgpu.train(
        signals, model="transparent", rules=8, epochs=3, patients=np.arange(20) // 2, **data
    )
    assert (model.provenance["patients"], len(model.provenance["log"])) == (8, 3)
    afgpu.save(model, tmp_path / "m")
    found = afgpu.evaluate(signals, tmp_path / "m", out=tmp_path, include_trained=True, **data)
    assert found.f1 > 0.9 and found["labels"]["recordings"] == 20
    assert found.predictions.label.tolist() == ["normal", "af"] * 10
    assert [row["record"] for row in rows(tmp_path / "predictions.csv")] == list(
        map(str, range(20))
    )
    texts = [str(rule) for rule in rules_of(afgpu.load(tmp_path / "m"))]
    assert 1 < len(texts) <= 8 and max(map(len, texts)) < 230
    assert not re.search(r"(?<!e)-[\d.]+( to \S+)? (%|ms|bpm)", " ".join(texts))
    with pytest.raises(afgpu.UsageError, match=r"'0' at position 0.*label_map"):
        afgpu.train(signals, labels=data["labels"], fs=250)


def test_episode_labels_are_learned_and_judged_by_their_times(cli, tmp_path):
    lines = ["record,start_s,end_s,label"]
    for i in range(4):
        record(tmp_path / f"in/r{i}", ecg(400, af=[(100, 200), (300, 400)], seed=i, bpm=60 + 8 * i))
        lines += [f"r{i},0,100,normal", f"r{i},100,200,af", f"r{i},200,280,normal"]
    (table := tmp_path / "in/labels.csv").write_text("\n".join(lines))
    for name in ("transparent", "rr"):
        found = afgpu.evaluate(
            table, afgpu.train(table, model=name, epochs=3), include_trained=True
        )
        assert found.f1 > 0.9, name
        assert found["rhythms"]["labelled_hours"] == pytest.approx(4 * 280 / 3600)
    table.write_text("record,start_s,end_s,label\nr0,0,100,af\nr0,100,200,normal")
    assert afgpu.evaluate(table).f1 < 0.1
    table.write_text("record,start_s,end_s,label\nr0,100,200,af")
    assert "--unlisted" in cli("evaluate", table).out
    assert afgpu.evaluate(table, unlisted="normal").f1 == pytest.approx(2 / 3, abs=0.03)


@pytest.mark.parametrize("start", [{"model": "transparent"}, {"init": "default"}])
def test_classes_of_ones_own(tmp_path, start):
    def fluttering(seed, seconds=12):
        waves = 0.25 * (np.arange(250 * seconds) / 50 % 1)
        return (ecg(seconds, seed=seed, bpm=140 + seed % 20) + waves).astype(np.float32)

    def examples(seeds):
        return [
            x for i in seeds for x in (ecg(12, seed=i), ecg(12, af=True, seed=i), fluttering(i))
        ]

    names = ["normal", "af", "flutter"]
    afgpu.train(
        examples(range(12)),
        tmp_path / "m",
        labels=names * 12,
        fs=250,
        classes=names,
        epochs=3,
        **start,
    )
    found = afgpu.evaluate(examples(range(50, 54)), tmp_path / "m", labels=names * 4, fs=250)
    assert list(found["labels"]["classes"]) == names
    assert found.f1 > 0.9
    assert afgpu.score(fluttering(77, 120), 250, tmp_path / "m").label == "flutter"


def test_own_classes_keep_their_names_and_noise_and_no_rule_changes_its_class(data, tmp_path):
    every = find_labelled([data / "cinc2017"])
    names = {"normal": "Sinus", "af": "af", "other": "rest"}
    clean = [item for item in every if item.label in names][:150]
    given = {"labels": [names[item.label] for item in clean], "classes": list(names.values())}
    afgpu.train([item.path for item in clean], tmp_path / "m", init="default", epochs=2, **given)
    model, shipped = afgpu.load(tmp_path / "m"), afgpu.load()
    assert model.classes == ("Sinus", "af", "rest", "noisy")

    def conclusions(one):
        premises = zip(one.anfis().table.tolist(), one.anfis().powers.tolist(), strict=True)
        return dict(
            zip(map(str, premises), (rule.conclusion for rule in rules_of(one)), strict=True)
        )

    old, new = conclusions(shipped), conclusions(model)
    assert set(new.values()) == set(model.classes)
    assert all(new[key] == names.get(old[key], old[key]) for key in old.keys() & new.keys())
    noisy = [item.path for item in every if item.label == "noisy"][:100]
    before, after = ([one.label for one in afgpu.score(noisy, model=m)] for m in (shipped, model))
    assert after.count("noisy") >= 0.8 * before.count("noisy") and "Sinus" in after


def test_noise_goes_to_another_class_only_if_the_labels_say_so(folder):
    given = {"model": "transparent", "classes": "sinus,af,other", "epochs": 1}
    assert afgpu.train(folder, **given).classes == ("sinus", "af", "other", "noisy")
    assert afgpu.train(folder, label_map="~=other", **given).classes == ("sinus", "af", "other")


def test_evaluate_has_a_row_for_each_shared_class_beside_labels_that_the_model_lacks():
    def examples(seeds):
        return [
            x
            for i in seeds
            for x in (ecg(12, seed=i), ecg(12, af=True, seed=i), fluttering(12, 280 + i, 4))
        ]

    names = ["sinus", "af", "flutter"]
    model = afgpu.train(
        examples(range(8)), labels=names * 8, fs=250, classes=names, model="transparent", epochs=2
    )
    labels = [*names, "bradycardia", "af", "bradycardia"]
    found = afgpu.evaluate(examples([20, 21]), model, labels=labels, fs=250)
    assert list(found["labels"]["classes"]) == [*names, "not_af"]
    assert found["labels"]["confusion"]["not_af"] == {
        "sinus": 0,
        "af": 0,
        "flutter": 1,
        "not_af": 1,
    }
    assert found.predictions.label[0] == found.predictions.prediction[0] == "sinus"


@pytest.mark.parametrize("learn", ["filters", "wavelets", "filters,wavelets"])
def test_the_front_end_learns_what_it_is_told_to_and_is_saved(cli, tmp_path, learn):
    folder, path = labelled_folder(tmp_path / "in", 8), tmp_path / "m"
    cli(
        "train",
        folder,
        "--init",
        "default",
        "--learn",
        learn,
        "--epochs",
        1,
        "--batch-size",
        2,
        "--out",
        path,
    )
    model, shipped = afgpu.load(path), afgpu.load()
    tuned, given = model.detector.network.channels, shipped.detector.network.channels
    moved = {
        "filters": not torch.equal(tuned.band.shift, given.band.shift),
        "wavelets": not torch.equal(tuned.wavelets.change, given.wavelets.change),
    }
    assert [part for part in moved if moved[part]] == learn.split(",")
    assert tells_af(model)
    with torch.no_grad():  # scoring folds the learned filter into matrices
        direct = model.at(250)(torch.from_numpy(ecg(12, af=True))[None])[0, 1]
    assert afgpu.score(ecg(12, af=True), 250, model).p_af == pytest.approx(float(direct), abs=2e-3)


def test_a_filter_that_no_loss_reaches_is_an_error(folder):
    for name, part in (("transparent", "features.cutter"), ("sods-mu", "features")):
        model = afgpu.load(name)
        model.get_submodule(part).band = afgpu.dsp.BandPass(1, 35, model.fs, learnable=True)
        with pytest.raises(afgpu.UsageError, match=r"no gradient reaches \S*band.shift"):
            afgpu.train(folder, init=model, epochs=1)
    with pytest.raises(afgpu.UsageError, match="--learn goes with today's default"):
        afgpu.train("nowhere", init="transparent", learn="filters")


def test_the_best_epoch_is_kept_and_curves_are_drawn(cli, folder, tmp_path):
    out = cli(
        "train",
        folder,
        "--init",
        "default",
        "--epochs",
        2,
        "--learning-rate",
        0.5,
        "--out",
        tmp_path / "m",
    ).out
    log = [row for row in rows(tmp_path / "m-training/log.csv") if row["stage"] == "networks"]
    assert [row["epoch"] for row in log] == list("012") and all(row["held_out_f1"] for row in log)
    assert min(log, key=lambda row: float(row["held_out_loss"])) is log[0]
    for tuned, shipped in zip(
        *(afgpu.load(m).parameters() for m in (tmp_path / "m", "default")), strict=True
    ):
        assert torch.equal(tuned, shipped)
    assert re.search(
        r"Held-out mean F1 on \d+ recordings: \S+ before fine-tuning and \S+ after", out
    )
    assert sorted(path.name for path in (tmp_path / "m-training").iterdir()) == [
        "curves.png",
        "log.csv",
    ]


def test_a_fall_in_the_held_out_score_is_a_warning(tmp_path):
    labelled_folder(tmp_path, 24)
    lines = [
        f"r{i:03},{'NA'[i % 2] if i >= 20 else 'AN'[i % 2]},{'test' if i >= 20 else 'train'}"
        for i in range(24)
    ]
    (tmp_path / "labels.csv").write_text("\n".join(["record,label,split", *lines]))
    with pytest.warns(UserWarning, match="held-out mean F1 fell"):
        model = afgpu.train(tmp_path, init="default", epochs=8, learning_rate=0.01, batch_size=4)
    assert len(afgpu.evaluate(tmp_path, model).predictions) == 4
    every = afgpu.evaluate(tmp_path, model, split="all", include_trained=True)
    assert len(every.predictions) == 24


def stretches(items, cache):
    loaded = StretchLoader(ReadOptions(), FOUR).load(items, Cache(cache))
    return [one for own in loaded.values() for one in own]


def test_the_cache_is_used_until_a_file_changes(tmp_path, monkeypatch):
    items, cache = find_labelled([labelled_folder(tmp_path / "in", 4)]), tmp_path / "cache"
    first, opened, open_item = stretches(items, cache), [], Labelled.open
    direct = next(StretchLoader(ReadOptions(), FOUR)(items[0]))
    np.testing.assert_array_equal(first[0].signal[:], direct.signal)
    assert len(pickle.dumps(first)) < 3000
    monkeypatch.setattr(
        Labelled, "open", lambda item, how: opened.append(item.record) or open_item(item, how)
    )
    record(tmp_path / "in/r002", ecg(20))
    with (cache / "index.jsonl").open("ab") as index:
        index.write(b"half a li")
    again = stretches(items, cache)
    assert opened == ["r002"] and [one.size for one in again] == [1000, 1000, 2000, 1000]
