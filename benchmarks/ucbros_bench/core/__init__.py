"""What every other folder uses: safe files, progress bars, escaping, typed options, fingerprints and statistics."""
