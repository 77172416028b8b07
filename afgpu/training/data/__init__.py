"""What every model is trained on: one loader, one cache, and batches of strips or of runs."""
