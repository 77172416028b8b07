"""Finds atrial fibrillation in ECG recordings, and shows why. Not a medical device."""

import lazy_loader

__version__ = "0.4.0"
# The names are listed in __init__.pyi. Each is imported on first use, as torch is slow to load.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
