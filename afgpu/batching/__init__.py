"""Many analyses on one device: shared batches, workers, transfer, memory and the self-check."""
