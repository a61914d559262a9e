"""What to run: settings, entrants and suites, built from what the user named, and checked before any run."""
