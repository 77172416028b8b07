import pytest
import torch

import afgpu
from afgpu import dsp
from afgpu.dsp import ticks
from afgpu.dsp.products import exact_matmul, linear
from afgpu.models.folding import folded
from helpers import MODELS, batch, python

SWITCHING = """
import torch
from afgpu.dsp.precision import without_tf32
matmul = torch.backends.cuda.matmul

def settings():
    for read in (lambda: matmul.allow_tf32, torch.get_float32_matmul_precision):
        try:
            yield read()
        except RuntimeError:
            yield "mixed"
    yield matmul.fp32_precision

for ask in (
    lambda: None,
    lambda: setattr(matmul, "fp32_precision", "tf32"),
    lambda: setattr(matmul, "allow_tf32", True),
    lambda: torch.set_float32_matmul_precision("high"),
    lambda: torch.set_float32_matmul_precision("medium"),
):
    ask()
    before = list(settings())
    with without_tf32:
        with without_tf32:
            pass
        assert matmul.allow_tf32 is False and matmul.fp32_precision != "tf32"
    assert list(settings()) == before, before
"""


def test_tf32_is_off_for_a_while_however_it_was_asked_for():
    python(SWITCHING)


def test_large_products_equal_those_in_float64():
    x, weight, bias = (
        torch.randn(2, 3000, 90)[..., 5:69],
        torch.randn(48, 128)[:, 64:],
        torch.randn(48),
    )
    expected = x.double() @ weight.T.double()
    torch.testing.assert_close(exact_matmul(x, weight.T).double(), expected, atol=1e-4, rtol=0)
    torch.testing.assert_close(linear(x, weight, bias).double(), expected + bias, atol=1e-4, rtol=0)


@pytest.mark.parametrize("layer", [dsp.Resample(360, 100), dsp.BandPass(1, 30, 100), dsp.SWT()])
def test_long_rows_are_filtered_as_in_float64(layer):
    x = torch.randn(2, 300_001)
    with torch.no_grad():
        torch.testing.assert_close(
            layer(x), layer(x.double()), atol=1e-4, rtol=0, check_dtype=False
        )


@pytest.mark.parametrize("name", MODELS)
def test_a_folded_model_gives_the_same_and_leaves_its_source_alone(name):
    model, x = afgpu.load(name).at(100), batch(4)
    buffers = {key: value.dtype for key, value in model.named_buffers()}
    # The default's SODS channels take fourth differences, which magnify rounding.
    within = {"atol": 2e-4, "rtol": 0} if name == "default" else {}
    torch.testing.assert_close(folded(model)(x), model(x), **within)
    assert {key: value.dtype for key, value in model.named_buffers()} == buffers


@pytest.mark.parametrize("fs", [100.0, 360.0])
def test_ticks_keep_a_microsecond_after_a_month(fs):
    samples, fractions = torch.tensor([0, 30 * 86_400 * int(fs)]), torch.tensor([0.25, -0.4])
    moments = ticks.of_samples(samples, fractions, fs)
    expected = (samples.double() + fractions) / fs
    torch.testing.assert_close(ticks.seconds(moments), expected, atol=1e-6, rtol=0)
    assert float(ticks.elapsed(moments[1], moments[1] + ticks.in_ticks(0.8))) == pytest.approx(0.8)
    assert ticks.seconds(ticks.ticks(torch.tensor([1.5, torch.inf]))).tolist() == [1.5, torch.inf]
