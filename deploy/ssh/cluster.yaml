# Any Linux machines that you reach by SSH. `deploy/cluster.py up ssh` fills in each <value>.
cluster_name: <name>
auth_mode: token

provider:
  type: local
  head_ip: <head>
  external_head_ip: <head_ssh>
  worker_ips: <workers>

auth:
  ssh_user: <user>
  ssh_private_key: <key>

file_mounts:
  ~/rayshard-cluster/bundle: <bundle>
initialization_commands: []
setup_commands:
  - bash ~/rayshard-cluster/bundle/install.sh
head_setup_commands: []
worker_setup_commands: []

head_start_ray_commands:
  # The head remembers the workers of an earlier start as running, and would not start them again.
  - rm -f "${RAY_TMPDIR:-${TMPDIR:-/tmp}}/ray/cluster-<name>.state"
  - >-
    source ~/rayshard-cluster/bundle/env.sh && ray stop &&
    ray start --head --port=6379 --node-ip-address=<head> --labels="$NODE_LABELS"
    --autoscaling-config=~/ray_bootstrap_config.yaml
    --include-dashboard=false --dashboard-host=127.0.0.1 --disable-usage-stats
worker_start_ray_commands:
  - >-
    source ~/rayshard-cluster/bundle/env.sh && ray stop &&
    ray start --address=$RAY_HEAD_IP:6379 --node-ip-address=$NODE_ADDRESS --labels="$NODE_LABELS"
