"""Recording to MCAP files; and reading, replaying and exporting them. Needs the `mcap` extra."""
