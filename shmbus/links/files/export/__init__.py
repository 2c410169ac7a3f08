"""From a recording to a table."""
