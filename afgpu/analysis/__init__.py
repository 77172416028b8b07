"""From recordings to results: batching, episodes, explanations and live samples."""
