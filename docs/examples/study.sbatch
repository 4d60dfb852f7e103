#!/bin/bash
# Runs a study on Ray across the nodes of a Slurm job. Its arguments are those of `fbr search`:
#
#     sbatch docs/examples/study.sbatch baselines --method mine=my_method.py
#
# Submit it from a shell in which `fbr` and `ray` are on the path, installed where every node can see them. If the job
# is cancelled or runs out of time, submit the same line from the same folder, and the study resumes.
#SBATCH --job-name=fbr-study
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=04:00:00
# For GPUs, take one # off the next line. Ray finds those that Slurm gives it.
##SBATCH --gpus-per-node=1
set -euo pipefail

# Other people's jobs may share these nodes. A token keeps them out of this Ray, and no port or folder is fixed.
export RAY_AUTH_MODE=token
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN
export RAY_TMPDIR=/tmp/fbr-job$SLURM_JOB_ID
# A study loses nothing by ending at once, so Ray need not wait for its work when the job ends.
export RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S=0
# Ray sends one usage report even when told not to, so its address points at a closed local port.
export RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9

# This script runs on the first node, which becomes Ray's head.
head=$SLURMD_NODENAME
head_name=$(scontrol show node "$head" | grep -oP 'NodeAddr=\K\S+')
head_ip=$(python -c 'import socket, sys; print(socket.gethostbyname(sys.argv[1]))' "$head_name")
free_port() { python -c 'import socket; print(socket.create_server(("", 0)).getsockname()[1])'; }
port=$(free_port)
address=$head_ip:$port

# Each node runs Ray in the foreground, so Slurm ends it with the job. `ray stop` would end your other jobs' Ray too.
start_ray() {
  local node=$1
  shift
  srun --nodes=1 --ntasks=1 --nodelist="$node" --overlap --cpus-per-task="$SLURM_CPUS_PER_TASK" \
    bash -c 'trap "rm -rf $RAY_TMPDIR" TERM; ray start "$@" >/dev/null & wait; wait' ray --block \
    --num-cpus="$SLURM_CPUS_PER_TASK" --object-store-memory=250000000 \
    ${SLURM_MEM_PER_NODE:+--memory=$((SLURM_MEM_PER_NODE * 800000))} \
    --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 "$@" &
}

# Ray's folder goes when the job ends by itself, as it does above when the job is cancelled.
trap 'srun --overlap --quiet rm -rf "$RAY_TMPDIR" 2>/dev/null || true' EXIT

# Returns when so many nodes are up. If Ray fails on one meanwhile, so does the job.
wait_for_nodes() {
  until ray status --address="$address" 2>/dev/null | awk -v wanted="$1" '/^ 1 node_/ {up++} END {exit up < wanted}'; do
    [ "$(jobs -pr | wc -l)" -ge "$1" ] || { echo "Ray did not start on every node" >&2; exit 1; }
    sleep 1
  done
}

start_ray "$head" --head --node-ip-address="$head_ip" --port="$port" --include-dashboard=false \
  --ray-client-server-port="$(free_port)" --disable-usage-stats
wait_for_nodes 1
for node in $(scontrol show hostnames "$SLURM_JOB_NODELIST"); do
  if [ "$node" != "$head" ]; then
    start_ray "$node" --address="$address"
  fi
done
wait_for_nodes "$SLURM_JOB_NUM_NODES"

TMPDIR=$RAY_TMPDIR fbr search "$@" --address "$address"
