"""Fine-tuning under a Trainer of your own: python scripts/train_lightning.py DATA OUT

DATA is a labelled folder. Change the Trainer as you would for any LightningModule.
"""

import argparse
from pathlib import Path

import lightning
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

import afgpu


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--devices", type=int, default=1, help="on each node")
    parser.add_argument("--nodes", type=int, default=1)
    options = parser.parse_args()

    logs = options.out.with_name(f"{options.out.stem}-lightning")
    module, data = (
        afgpu.AFModule(init="default"),
        afgpu.AFDataModule(options.data, cache=logs / "cache"),
    )
    best = ModelCheckpoint(monitor="val_loss" if data.split.validation else None)
    trainer = lightning.Trainer(
        max_epochs=options.epochs,
        devices=options.devices,
        num_nodes=options.nodes,
        logger=CSVLogger(logs),
        callbacks=[best, EarlyStopping("val_loss", strict=False)],
    )
    trainer.fit(module, data)
    if trainer.is_global_zero:
        afgpu.save(afgpu.AFModule.load_from_checkpoint(best.best_model_path), options.out)


if __name__ == "__main__":
    main()
