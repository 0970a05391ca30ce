#!/bin/bash
# Waits for the RayJob to end, and fails with KubeRay's reason unless it succeeded.
# `kubectl wait` takes one outcome, and would sit through the other. Arguments go to kubectl.
set -euo pipefail
fields='{.status.jobDeploymentStatus}|{.status.jobStatus}|{.status.reason} {.status.message}'

# The job's activeDeadlineSeconds ends it before this does, unless no operator is running.
for _ in $(seq 800); do
  status=$(kubectl get rayjob rayshard "$@" -o "jsonpath=$fields")
  case $status in
    Complete\|SUCCEEDED\|*) exit 0 ;;
    Complete\|* | Failed\|* | ValidationFailed\|*)
      echo "The job did not succeed: ${status//|/ }" >&2
      echo "Its output: kubectl logs job/rayshard" >&2
      exit 1
      ;;
  esac
  sleep 5
done
echo "The job has not ended in over an hour. Is the KubeRay operator running?" >&2
exit 1
