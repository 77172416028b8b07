"""Recipes and measurements. Run each from the checkout, as ``python -m scripts.NAME``."""
