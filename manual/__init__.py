"""What builds the manual in docs/: it runs the examples, makes the pictures and writes the reference."""
