"""Training on a GPU: the caller's random numbers, and loaders that fork."""

import lightning
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import afgpu
from helpers import QUIET, batch, collecting_after_fork, labelled_folder

pytestmark = [pytest.mark.cuda, pytest.mark.filterwarnings("ignore::UserWarning")]
ON_GPU = QUIET | {"accelerator": "cuda", "devices": 1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return labelled_folder(tmp_path_factory.mktemp("labelled"), 8)


def test_a_module_leaves_each_rank_the_cuda_seed_of_its_user():
    loader = DataLoader(TensorDataset(batch(4), torch.arange(4) % 2), 4)
    torch.manual_seed(1234)
    before = torch.cuda.get_rng_state()
    module = afgpu.AFModule(init="transparent", fs=100)
    assert torch.equal(torch.cuda.get_rng_state(), before)
    lightning.Trainer(**ON_GPU).validate(module, loader, verbose=False)
    assert torch.equal(torch.cuda.get_rng_state(), before)


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_train_gives_the_random_state_back(folder, device):
    before = torch.get_rng_state(), torch.cuda.get_rng_state()
    afgpu.train(folder, init="transparent", epochs=1, device=device)
    assert all(map(torch.equal, before, (torch.get_rng_state(), torch.cuda.get_rng_state())))


def test_the_loaders_of_train_leave_pinned_garbage_alone(folder):
    with collecting_after_fork():
        model = afgpu.train(folder, init="default", epochs=1, workers=1, device="cpu")
    assert model.is_trained()


def test_the_loaders_of_a_data_module_leave_pinned_garbage_alone(folder):
    loader = afgpu.AFDataModule(folder, batch_size=1, workers=1).train_dataloader()
    with collecting_after_fork():
        assert len(list(loader)) == len(loader) > 0
