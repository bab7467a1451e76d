"""Where parties and shards of users live: in this process, or on Ray actors."""
