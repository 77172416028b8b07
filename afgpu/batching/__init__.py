"""Many analyses on one device: shared batches, workers, transfer and the self-check."""
