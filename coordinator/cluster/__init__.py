"""Starting Ray, joining a cluster, and running blocks of work on either."""
