"""The papers' pipeline on CinC 2017, fixed and then learned: python -m scripts.train_pipeline

A band-pass, finite-difference SODS and wavelets feed an ANFIS. The checkpoints and a picture of
what the layers learned go to AFGPU_RUNS.
"""

import torch
from torch import Tensor, nn

import afgpu
from afgpu import dsp
from scripts import datasets
from scripts.arguments import parser_for
from scripts.layer_pictures import learned_layers

FS = 250


@afgpu.register
class PapersFeatures(nn.Module):
    def __init__(self, learnable: bool) -> None:
        super().__init__()
        self.band = dsp.BandPass(1, 30, FS, learnable=learnable)
        self.sods = dsp.SODSFeatures(FS)
        self.wavelets = dsp.WaveletFeatures("db4", level=5, learnable=learnable)
        self.names = self.sods.names + self.wavelets.names

    def forward(self, x: Tensor) -> Tensor:
        y = self.band(x)
        return torch.cat([self.sods(y), self.wavelets(y)], 1)


def main() -> None:
    data, labels = datasets.folder("cinc2017"), datasets.fold_table("cinc2017")
    for name, learnable in (("fixed", False), ("learned", True)):
        pipeline = afgpu.Pipeline(PapersFeatures(learnable), None, "normal,af,other,noisy", FS)
        out = datasets.RUNS / f"pipeline-{name}.safetensors"
        model = afgpu.train(data, out, model=pipeline, labels=labels)
        found = afgpu.evaluate(data, model, labels=labels, split="test")["labels"]
        by_class = ", ".join(f"{key} {own['f1']:.3f}" for key, own in found["classes"].items())
        mean = "{:.3f} ({:.3f} to {:.3f})".format(*found["overall"]["mean_f1"])
        print(f"{name} layers: mean F1 {mean}; {by_class}")
    learned_layers(pipeline.features, model.features, datasets.RUNS / "learned-layers.png")


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    main()
