"""Labels, known databases, downloads and simulated ECG."""
