"""Many runs: which ones are still to play, and the processes or the cluster that play them."""
