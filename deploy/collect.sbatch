#!/usr/bin/env bash
# Pools the parts of a batch. deploy/submit-array.sh submits it.
#SBATCH --job-name=nestmix-collect
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=00:10:00
set -euo pipefail

exec nestmix collect "$1"
