"""What a policy achieves, how fast its chain mixes, and the static tolls that it is compared with."""
