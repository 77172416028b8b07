import gc
import os
import shutil
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from afgpu.cli import main
from helpers import Ran
from simulated_gpu import simulated_gpu

settings.register_profile("quick", max_examples=20, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"  # for subprocesses too, as tests run side by side


def pytest_collection_modifyitems(items):
    """The exports take minutes. Begun last, they would leave the other core idle."""
    items.sort(key=lambda item: item.path.name != "test_export.py")


def pytest_runtest_setup(item):
    cuda = item.get_closest_marker("cuda")
    if cuda and cuda.kwargs.get("real") and not torch.cuda.is_available():
        pytest.skip("needs a real CUDA device")
    if item.get_closest_marker("slow") and not os.environ.get("AFGPU_SLOW"):
        pytest.skip("takes long; set AFGPU_SLOW=1 to run it")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def gpu(request):
    """A test that is marked ``cuda`` has the simulated device, unless there is a real one."""
    simulates = request.node.get_closest_marker("cuda") and not torch.cuda.is_available()
    with simulated_gpu() if simulates else nullcontext():
        yield


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("AFGPU_DATA"):
        pytest.skip("set AFGPU_DATA to the folder of real recordings")
    return Path(os.environ["AFGPU_DATA"])


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and checks its exit status."""

    def run(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        ran = Ran(*capsys.readouterr())
        assert stop.value.code == status, ran
        return ran

    return run


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


def pytest_collection_finish():
    """Tracing makes millions of objects, and each full collection would search torch's as well."""
    gc.freeze()
    gc.set_threshold(50_000, 10, 20)
