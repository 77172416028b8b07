"""The models that judge windows: the papers' methods and users' pipelines.

Their features are a module with ``fs``, ``inputs`` and ``forward(x, lengths, beats, windows)``,
which gives ``(batch, windows, inputs)``; the arguments are those of ``Prepared``.
"""
