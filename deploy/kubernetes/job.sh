#!/bin/bash
# The RayJob's work. It is a script because KubeRay runs only the first of several chained
# commands on the cluster, and the rest in the submitter's pod. Arguments go to `rayshard run`.
set -euo pipefail
mkdir -p ~/results
cd ~/results
bash ~/study.sh "$@"
rayshard report run
