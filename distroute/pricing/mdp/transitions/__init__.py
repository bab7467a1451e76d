"""The law of tomorrow's state: summed directly, interpolated in a table, or aggregated to cells."""
