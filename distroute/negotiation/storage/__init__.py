"""What a result stores beside its tables: the scenario that was solved, and the trace of messages."""
