"""Measures of whole windows: the inputs of ``encoder`` and of other format 1 checkpoints."""
