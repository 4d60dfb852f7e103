# fbr-dgm on AWS: a CPU head, and spot GPU workers that start on demand.
# Fill in the three FILL_IN values and check the region, then run `ray up ray_cluster.yaml` from this folder.
# docs/cluster.md shows how to make each value.
cluster_name: fbr-dgm
max_workers: 8
upscaling_speed: 8.0
idle_timeout_minutes: 3

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false  # terminate idle workers; a stopped one still pays for its disk

auth:
  ssh_user: ubuntu

# One image for all nodes, because Ray needs the same Python everywhere, down to the patch.
docker:
  image: rayproject/ray:2.61.0-py311-cu128
  container_name: fbr_dgm
  run_options: ["--ulimit nofile=65536:65536"]

head_node_type: head
available_node_types:
  head:
    max_workers: 0
    resources: {CPU: 4}
    node_config:
      InstanceType: m6i.xlarge
      # A current Ubuntu image with Docker and the NVIDIA driver, such as AWS's Deep Learning Base GPU AMI.
      ImageId: &image FILL_IN_AMI
      # A group that allows SSH from your address and all traffic from itself. Ray's own opens SSH to the world.
      SecurityGroupIds: &groups [FILL_IN_SECURITY_GROUP]
      # A profile that may start and end this cluster's instances. Ray's own has full EC2 and S3 rights.
      IamInstanceProfile: {Name: FILL_IN_INSTANCE_PROFILE}
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 150, VolumeType: gp3, Encrypted: true}
  gpu_worker:
    min_workers: 0
    max_workers: 8
    resources: {CPU: 4, GPU: 1}
    node_config:  # no instance profile: workers need no AWS rights
      InstanceType: g5.xlarge
      ImageId: *image
      SecurityGroupIds: *groups
      BlockDeviceMappings: *disk
      InstanceMarketOptions: {MarketType: spot}

file_mounts:
  ~/fbr-dgm: .
rsync_exclude: ["**/.git", "**/.git/**"]
rsync_filter: [.gitignore]

# These replace Ray's defaults, which install a nightly Ray.
setup_commands:
  - pip install --constraint ~/fbr-dgm/constraints.txt "$HOME/fbr-dgm[cluster]"
head_setup_commands: []
worker_setup_commands: []

# Ray sends one usage report even when told not to, so its address points at a closed local port.
head_start_ray_commands:
  - ray stop
  - >-
    RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9 ray start --head --port=6379 --object-manager-port=8076
    --dashboard-host=127.0.0.1 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --object-manager-port=8076 --disable-usage-stats
