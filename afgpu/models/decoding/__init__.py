"""From what a model saw in whole recordings to their episodes, events, sums and labels."""
