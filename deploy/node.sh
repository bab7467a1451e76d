#!/usr/bin/env bash
# Runs one node of a Ray cluster for distroute in the foreground; Ctrl-C or SIGTERM stops it.
set -euo pipefail

usage() {
    cat <<'END'
usage: node.sh token                      make the cluster's token, to copy to every host
       node.sh head   IP        [OPTION...]
       node.sh worker IP HEAD   [OPTION...]

IP is this host's address on the cluster's private network. HEAD is HOST or HOST:PORT.
  --cpus N        CPUs to offer (default: all that the CPU affinity and the cgroup allow)
  --port N        the head's port (default: 6379)
  --patience N    on the head, seconds until a silent node is given up (default: 30)
  --jobs          on the head, serve the Jobs API and dashboard at 127.0.0.1:8265
  --public        accept an IP outside the private ranges; only behind a firewall
  -- ARG...       passed on to `ray start`

The token is RAY_AUTH_TOKEN, else the file RAY_AUTH_TOKEN_PATH, else ~/.ray/auth_token.
Ray's logs and sockets go to DISTROUTE_NODE_DIR (default: a new folder in /tmp).
END
}

fail() {
    echo "error: $*" >&2
    exit 2
}

is_private() {
    [[ $1 =~ ^(10|127|192\.168|172\.(1[6-9]|2[0-9]|3[01])|100\.(6[4-9]|[7-9][0-9]|1[01][0-9]|12[0-7]))\.[0-9.]+$ ]]
}

# The least of the CPU affinity and every cgroup quota above this process, as in coordinator/cores.py.
usable_cores() {
    local cores controllers path mount quota period
    cores=$(env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
    while IFS=: read -r _ controllers path; do
        [[ -z $controllers || ,$controllers, == *,cpu,* ]] || continue
        mount=/sys/fs/cgroup${controllers:+/cpu} path=$path/
        while [[ $path == */* ]]; do
            path=${path%/*}
            read -r quota period <<<"$(cat "$mount$path"/cpu.{max,cfs_quota_us,cfs_period_us} 2>/dev/null | xargs)"
            if [[ $quota =~ ^[0-9]+$ ]] && ((quota / period < cores)); then
                cores=$((quota / period))
            fi
        done
    done < <(cat /proc/self/cgroup 2>/dev/null)
    echo $((cores > 0 ? cores : 1))
}

token_file=${RAY_AUTH_TOKEN_PATH:-$HOME/.ray/auth_token}
role=${1:-}
case $role:$# in
token:1)
    if [[ ! -s $token_file ]]; then
        umask 077
        mkdir -p "$(dirname "$token_file")"
        od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >"$token_file"
    fi
    echo "$token_file"
    exit
    ;;
head:1 | worker:[12]) usage >&2 && exit 2 ;;
head:*) ip=$2 && shift 2 ;;
worker:*) ip=$2 head=$3 && shift 3 ;;
-h:* | --help:*) usage && exit ;;
*) usage >&2 && exit 2 ;;
esac

cpus=$(usable_cores) port=6379 patience=30 jobs=false public=false
# Ray asks a cloud's metadata service about the TPUs that it finds, and distroute uses no accelerator.
options=(--node-ip-address "$ip" --num-gpus 0 --resources '{"TPU": 0}')
while (($#)); do
    case $1 in
    --cpus) cpus=${2:?--cpus needs a number} && shift ;;
    --port) port=${2:?--port needs a number} && shift ;;
    --patience) patience=${2:?--patience needs a number} && shift ;;
    --jobs) jobs=true ;;
    --public) public=true ;;
    --) shift && break ;;
    *) fail "unknown option $1; see node.sh --help" ;;
    esac
    shift
done

[[ $patience =~ ^[1-9][0-9]*$ ]] || fail "--patience $patience: give a whole number of seconds"
is_private "$ip" || $public ||
    fail "$ip is not a private IPv4 address, and Ray's traffic is not encrypted; give a private one, or --public"
[[ -n ${RAY_AUTH_TOKEN:-} || -s $token_file ]] ||
    fail "no token in $token_file; run 'node.sh token' on the head and copy that file to every host"
command -v ray >/dev/null || fail "ray is not on PATH; activate the environment that has distroute[cluster]"
[[ -n ${RAY_AUTH_TOKEN:-} ]] || export RAY_AUTH_TOKEN_PATH=$token_file

if [[ $role == head ]]; then
    options+=(--head --port "$port" --include-dashboard "$jobs" --dashboard-host 127.0.0.1 --no-monitor)
    # The head passes these on to every node and job. With Ray's defaults, a cut cable stalls a job for minutes.
    options+=(--system-config "{
        \"health_check_period_ms\": $((patience * 50)),
        \"health_check_timeout_ms\": $((patience * 150)),
        \"health_check_failure_threshold\": 5,
        \"grpc_client_keepalive_time_ms\": $((patience * 400)),
        \"grpc_client_keepalive_timeout_ms\": $((patience * 600))
    }")
else
    [[ $head == *:* ]] || head=$head:$port
    options+=(--address "$head")
fi

# Without this file in its home, Ray asks the cloud metadata addresses where it runs, even with usage
# statistics off. It gets a home of its own, and keeps the user's packages and caches.
folder=${DISTROUTE_NODE_DIR:-$(mktemp -d /tmp/distroute-XXXXXX)}
(umask 077 && mkdir -p "$folder")
echo '{}' >"$folder/ray_bootstrap_config.yaml"
export PYTHONUSERBASE=${PYTHONUSERBASE:-$HOME/.local} XDG_CACHE_HOME=${XDG_CACHE_HOME:-$HOME/.cache}
export HOME=$folder RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=1

# Ray opens its folder to every user, so that lies inside the private one.
exec ray start --block --disable-usage-stats --temp-dir "$folder/ray" --num-cpus "$cpus" "${options[@]}" "$@"
