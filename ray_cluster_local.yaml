# fbr-dgm on your own Linux machines. Each needs SSH, rsync and the same `python3.11`, down to the patch.
# Ray's ports are open between them, so keep them on a private network.
# Fill in the FILL_IN values, then run `ray up ray_cluster_local.yaml` from this folder.
cluster_name: fbr-dgm

provider:
  type: local
  head_ip: FILL_IN_HEAD_ADDRESS
  worker_ips: [FILL_IN_WORKER_ADDRESS]

auth:
  ssh_user: FILL_IN_USER
  ssh_private_key: FILL_IN_KEY_PATH  # the head gets a copy, to start the workers

file_mounts:
  ~/fbr-dgm: .
rsync_exclude: ["**/.git", "**/.git/**"]
rsync_filter: [.gitignore]

setup_commands:
  - python3.11 -m venv ~/fbr-venv
  - ~/fbr-venv/bin/pip install --constraint ~/fbr-dgm/constraints.txt "$HOME/fbr-dgm[cluster]"
  # `ray exec` and `ray down` look for `ray` on the path.
  - grep -qs fbr-venv ~/.bashrc || echo 'export PATH="$HOME/fbr-venv/bin:$PATH"' >> ~/.bashrc
head_setup_commands: []
worker_setup_commands: []

# Ray sends one usage report even when told not to, so its address points at a closed local port.
# Ray's newer autoscaler does not start the workers of this provider.
head_start_ray_commands:
  - ray stop
  - >-
    RAY_enable_autoscaler_v2=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9 ray start --head --port=6379
    --dashboard-host=127.0.0.1 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
