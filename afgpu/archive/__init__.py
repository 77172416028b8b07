"""From many files to a results folder: the journal, shards, clusters and tables."""
