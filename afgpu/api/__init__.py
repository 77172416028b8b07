"""What the commands do, as Python functions. Their options have the names of the flags."""
