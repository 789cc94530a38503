"""File and socket formats that sources and sinks share."""
