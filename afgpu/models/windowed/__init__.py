"""The models that judge windows: the papers' methods, ``encoder`` and format 1 checkpoints.

Their features are a module with ``fs``, ``inputs`` and ``forward(x, lengths, beats, windows)``,
which gives ``(batch, windows, inputs)``; the arguments are those of ``Prepared``.
"""
