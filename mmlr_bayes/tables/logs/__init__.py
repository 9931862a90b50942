"""From logs of timestamped records to rows."""
