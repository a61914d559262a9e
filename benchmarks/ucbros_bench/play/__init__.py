"""One run: an agent plays its episodes on one seed, and a tally turns the rounds into scores."""

from ucbros_gym.core.old_imports import keep_old_names

keep_old_names(__name__)
