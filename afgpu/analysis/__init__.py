"""One recording to its result: segments, verdicts, episodes, the summary and explanations."""
