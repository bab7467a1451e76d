# A head and two workers on a network that has no route in or out. See docs/clusters.md.
name: distroute

x-node: &node
  image: distroute
  init: true
  shm_size: 2gb
  user: "${DISTROUTE_UID:-1000}"
  networks: [ray]
  environment:
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?set RAY_AUTH_TOKEN to a long random text}

services:
  head:
    <<: *node
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: ["bash", "-c", "exec node.sh head $$(hostname -i) --cpus 0 --jobs"]
    # Scenarios and results. Only the coordinator reads and writes files, so workers mount nothing.
    volumes: ["${DISTROUTE_WORK:-..}:/work"]
    healthcheck:
      test: ["CMD", "ray", "health-check", "--address", "head:6379"]
      interval: 10s
      timeout: 20s
      start_period: 60s

  worker:
    <<: *node
    pull_policy: never
    command: ["bash", "-c", "exec node.sh worker $$(hostname -i) head --cpus ${DISTROUTE_CPUS:-2}"]
    restart: on-failure
    depends_on:
      head: {condition: service_healthy}
    deploy:
      replicas: 2

networks:
  ray:
    internal: true
