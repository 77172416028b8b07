"""The features of format 1 checkpoints, which judge windows of 30 s."""
