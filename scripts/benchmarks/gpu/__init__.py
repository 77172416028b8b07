"""Whether afgpu is right on a GPU, and how fast: python -m scripts.benchmarks.gpu [FOLDER]"""
