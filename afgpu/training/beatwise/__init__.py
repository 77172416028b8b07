"""Training the models that decide beat by beat: each finding, and then the rules."""
