"""What every other folder uses: array types, checks of users' input, size limits and random streams."""
