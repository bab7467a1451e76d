# One image for the head, the workers and the jobs, so that their versions always match.
# From the repository's root: docker build -f deploy/Dockerfile -t distroute .
FROM python:3.11-slim

# KubeRay's health probes call wget.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 distroute

COPY pyproject.toml README.md /source/
COPY actors /source/actors
COPY coordinator /source/coordinator
COPY distroute /source/distroute
RUN pip install --no-cache-dir "/source[cluster]" && rm -r /source
COPY deploy/node.sh /usr/local/bin/node.sh

USER 1000
# Without this file Ray asks the cloud metadata addresses where it runs, even with statistics off.
RUN echo '{}' >/home/distroute/ray_bootstrap_config.yaml
ENV HOME=/home/distroute \
    RAY_AUTH_MODE=token \
    RAY_USAGE_STATS_ENABLED=0 \
    NUMBA_CACHE_DIR=/tmp/numba \
    MPLCONFIGDIR=/tmp/matplotlib
WORKDIR /work
CMD ["distroute", "--help"]
