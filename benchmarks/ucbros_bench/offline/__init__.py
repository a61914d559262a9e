"""Offline data: recording an agent's episodes as a Minari dataset, and reading one as flat arrays."""
