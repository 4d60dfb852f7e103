"""The subcommands of `fbr`. Each imports its heavy libraries only when it runs."""
