"""What every layer uses: compiled loops, threads and clusters, batches, and files that are written whole."""
