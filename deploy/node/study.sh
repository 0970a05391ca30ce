#!/bin/bash
# Profiles the cluster's workers into cluster.toml, and measures them into run/.
# Arguments go to `rayshard run`, and replace what is set here.
set -euo pipefail
profile=(--mode resident --workers-only --rows-per-worker 4000 --cols 1000)
run=(--mode resident --rounds 2000)
policies=(-p uncoded-balanced -p stream)
previous=
for argument in "$@"; do
  case $argument in -p* | --policy | --policy=*) policies=() ;; esac
  # Rounds that ship their rows need a smaller matrix, and a profile of that mode.
  case $previous=$argument in --mode=ship | *=--mode=ship) profile=(--mode ship) run=() ;; esac
  previous=$argument
done
rayshard profile -o cluster.toml --address auto "${profile[@]}"
rayshard run cluster.toml --address auto --delays none --out run "${run[@]}" "${policies[@]}" "$@"
