"""Training the models that judge windows: ``encoder``, the papers' methods and format 1's."""
