# Sourced before anything runs on a node.
CLUSTER_HOME=~/rayshard-cluster
source "$CLUSTER_HOME/bundle/settings.sh"

export PATH=$CLUSTER_HOME/venv/bin:$PATH
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH=~/.ray/auth_token RAY_USAGE_STATS_ENABLED=0
unset RAY_AUTH_TOKEN RAY_ADDRESS
# Ray reports once that reporting is off. Nothing listens here.
export RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9
# On machines reached by SSH, the newer autoscaler leaves one worker unstarted.
export RAY_enable_autoscaler_v2=0
ulimit -Sn "$(ulimit -Hn)"

# The address at which SSH reached this node. Behind a cloud's NAT that is the private one.
read -r _ _ NODE_ADDRESS _ <<<"${SSH_CONNECTION:-}"
NODE_LABELS=$(awk -v node="$NODE_ADDRESS" '$1 == node { print $2 }' <<<"$LABELS")
