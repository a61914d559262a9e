"""The subcommands of `ucbros`."""
