"""Servers that stall, refuse or vanish: time limits, retries, and messages that name the cause and no secret."""
