"""Training the models that judge windows: ``encoder``, ``dwt-anfis`` and format 1 checkpoints."""
