"""Training, saving and scoring Stable-Baselines3 policies, and collecting offline data."""
