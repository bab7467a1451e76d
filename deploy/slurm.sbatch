#!/usr/bin/env bash
# Runs one distroute command on all the nodes of a Slurm job. Activate distroute's environment first.
#
#   sbatch --nodes 4 --cpus-per-task 32 --time 2:00:00 deploy/slurm.sbatch negotiate city --out offers --resume
#
# DISTROUTE_INTERFACE     the network interface to use, such as ib0 (default: that of Slurm's node addresses)
# DISTROUTE_NODE_OPTIONS  further options of node.sh, such as --public
# DISTROUTE_NODE_SCRIPT   the path of node.sh (default: beside this file)
#
#SBATCH --job-name=distroute
#SBATCH --ntasks-per-node=1
#SBATCH --no-kill
#SBATCH --open-mode=append
set -euo pipefail

fail() {
    echo "error: $*" >&2
    exit 2
}

[[ -n ${SLURM_JOB_ID:-} ]] || fail "this is a batch script; submit it with sbatch"
(($#)) || fail "give a command after the script, such as: negotiate city --out offers"
command -v distroute >/dev/null || fail "distroute is not on PATH; activate its environment before sbatch"

mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
# On one node, distroute's own Ray opens no port to the network, and keeps to the job's cores.
((${#nodes[@]} > 1)) || exec distroute "$@"

# Slurm runs a copy of this file, but remembers where it came from.
submitted=$(scontrol show job "$SLURM_JOB_ID" | sed -n 's|^ *Command=\(.*/\)[^/]*\.sbatch.*|\1|p')
node_script=${DISTROUTE_NODE_SCRIPT:-${submitted}node.sh}
[[ -x $node_script ]] || fail "$node_script is not there; set DISTROUTE_NODE_SCRIPT to the path of deploy/node.sh"
read -ra node_options <<<"${DISTROUTE_NODE_OPTIONS:-}"

# srun does not inherit --cpus-per-task. Without that option, a node offers all the job's CPUs there.
cpus=()
[[ -z ${SLURM_CPUS_PER_TASK:-} ]] || cpus=(--cpus-per-task "$SLURM_CPUS_PER_TASK")
on_node=(srun --nodes 1 --ntasks 1 --export ALL --input none "${cpus[@]}" --nodelist)

address_of() {
    if [[ -n ${DISTROUTE_INTERFACE:-} ]]; then
        "${on_node[@]}" "$1" ip -4 -oneline address show dev "$DISTROUTE_INTERFACE" |
            awk -F '[ /]+' 'NR == 1 { print $4 }'
    else
        local name
        name=$(scontrol show node "$1" | sed -n 's/.*NodeAddr=\([^ ]*\).*/\1/p')
        getent ahostsv4 "$name" | awk 'NR == 1 { print $1 }'
    fi
}

addresses=()
for node in "${nodes[@]}"; do
    address=$(address_of "$node" || true)
    [[ -n $address ]] ||
        fail "found no IPv4 address of $node; set DISTROUTE_INTERFACE to the cluster's network interface"
    addresses+=("$address")
done
# Debian gives a machine's own name a loopback address, at which the other nodes would not find the head.
if [[ ${addresses[0]} == 127.* ]]; then
    addresses[0]=$(ip -4 -oneline route get "${addresses[1]}" | sed 's/.* src \([^ ]*\).*/\1/')
fi

# Other jobs may share these nodes, so this one has a token and ports of its own.
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token
port=$((20000 + 6 * (SLURM_JOB_ID % 2000)))
# Left to choose their ports, Ray's agents must start within seconds, which a busy node may not allow.
ports=(
    --min-worker-port 0 --max-worker-port 0 --ray-client-server-port $((port + 1))
    --dashboard-agent-listen-port $((port + 2)) --dashboard-agent-grpc-port $((port + 3))
    --runtime-env-agent-port $((port + 4)) --metrics-export-port $((port + 5))
)

logs=$(mktemp -d)
steps=()
stop() {
    trap '' TERM
    scancel --quiet --signal TERM "$SLURM_JOB_ID" || true # the steps, and not this script
    wait
    rm -rf "$logs"
}
trap stop EXIT

# A step removes its own folder, since a job that is cancelled can start no step to do so. It does not wait
# for Ray's orderly end, which can outlast Slurm's patience.
# shellcheck disable=SC2016
run_node='
    export DISTROUTE_NODE_DIR=$(mktemp -d /tmp/distroute-XXXXXX) PYTHONUNBUFFERED=1
    trap "rm -rf $DISTROUTE_NODE_DIR" EXIT
    "$@" &
    trap "kill -KILL $!; wait" TERM
    wait $!'

start_node() {
    local index=$1
    shift
    "${on_node[@]}" "${nodes[index]}" bash -c "$run_node" node "$node_script" "$@" --port "$port" \
        "${node_options[@]}" -- "${ports[@]}" >"$logs/$index" 2>&1 &
    steps[index]=$!
}

await_node() {
    local deadline=$((SECONDS + ${DISTROUTE_WAIT_SECONDS:-300}))
    until grep -qs "Ray runtime started" "$logs/$1"; do
        if ! kill -0 "${steps[$1]}" 2>/dev/null || ((SECONDS > deadline)); then
            tail -n 20 "$logs/$1" >&2
            fail "Ray did not start on ${nodes[$1]}; its last words are above"
        fi
        sleep 0.5
    done
}

start_node 0 head "${addresses[0]}"
await_node 0
for ((index = 1; index < ${#nodes[@]}; index++)); do
    start_node "$index" worker "${addresses[index]}" "${addresses[0]}"
done
for ((index = 1; index < ${#nodes[@]}; index++)); do
    await_node "$index"
done
echo "Ray runs on ${nodes[*]}, with its head at ${addresses[0]}:$port" >&2

distroute "$@" --cluster "${addresses[0]}:$port" &
coordinator=$!
trap 'kill "$coordinator" 2>/dev/null; wait "$coordinator"; exit' TERM
wait "$coordinator"
