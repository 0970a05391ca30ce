#!/bin/bash
# Stops Ray and removes what `up` left, on this machine and then on each USER@WORKER given.
# For machines reached by SSH, `ray down` itself stops only the head.
[ -d ~/rayshard-cluster ] || exit 0
ray=~/rayshard-cluster/venv/bin/ray
if [ -x $ray ]; then $ray stop --force >/dev/null || exit; fi

status=0
for worker in "$@"; do
  # As in Ray's launcher, host keys are not checked.
  ssh -i ~/ray_bootstrap_key.pem -o BatchMode=yes -o IdentitiesOnly=yes -o ConnectTimeout=15 \
    -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null -o LogLevel=ERROR \
    "$worker" bash -s <~/rayshard-cluster/bundle/remove.sh ||
    { echo "Could not clean up $worker." >&2 && status=1; }
done
# Keep the key, so that a later teardown can reach the workers that were missed.
[ $status = 0 ] || exit $status

if [ -f ~/.bashrc ]; then sed -i --follow-symlinks '/ # rayshard-cluster$/d' ~/.bashrc; fi
rm -rf ~/rayshard-cluster ~/.ray/auth_token ~/ray_bootstrap_key.pem ~/ray_bootstrap_config.yaml
