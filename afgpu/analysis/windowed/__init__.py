"""How a model of windows is judged."""
