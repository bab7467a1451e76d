"""What offers come to among the real users: sums that are made where the users live, and their tables."""
