"""Users' own agents and envs: which code they consist of, running exactly that code, and what it reads."""
