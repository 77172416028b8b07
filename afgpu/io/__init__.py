"""From files to recordings, with their leads, units and clocks. It knows nothing of torch."""
