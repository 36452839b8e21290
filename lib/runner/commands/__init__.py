"""The subcommands that have no package of their own."""
