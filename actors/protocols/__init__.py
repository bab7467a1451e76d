"""The protocols that ship with distroute. They use the same interface as anyone else's."""
