"""The Gymnasium environments: what they all share, their ids, and a folder for each family."""
