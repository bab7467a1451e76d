"""The network and demand files of other tools, one module for each."""
