"""What a report explains beyond the scores: what was played, where an agent loses, and what to change."""
