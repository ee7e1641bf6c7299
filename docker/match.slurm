#!/bin/bash
#SBATCH --job-name=gpumatch
#SBATCH --nodes=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --mem=64G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
#
# sbatch match.slurm [match | reconstruct | track] INPUT OUTPUT [OPTIONS]
#
# Two minutes before its time limit the job puts itself back in the queue, and then resumes.
# Make the image once:  apptainer build gpumatch.sif docker-daemon://gpumatch:latest
# Name further folders that the run reads, such as a calibration's, in APPTAINER_BIND.
set -euo pipefail

verb=match
case $1 in match | reconstruct | track) verb=$1 && shift ;; esac
workers_per_gpu=${WORKERS_PER_GPU:-2}  # one's work on the host overlaps the other's on the card
mkdir -p "$(dirname "$2")"

# Slurm requeues by itself after a node's failure or a preemption, but not after a time limit.
trap 'scontrol requeue "$SLURM_JOB_ID"' USR1
apptainer run --nv --bind "$(realpath "$(dirname "$1")")" --bind "$(realpath "$(dirname "$2")")" \
  gpumatch.sif "$verb" "$1" -o "$2" "${@:3}" \
  --backend cuda --workers $((workers_per_gpu * SLURM_GPUS_ON_NODE)) --resume &
wait $!  # in the background, since the shell takes no signal while it waits for a command

# For several nodes, install gpumatch with the extras cuda12 and mpi against the cluster's MPI. Ask for
# --ntasks-per-node=8 --cpus-per-task=2 with four GPUs a node, and run this instead. Each GPU then has
# two ranks, and one rank of the first node only reads and writes.
#
#   srun gpumatch "$verb" "$1" -o "$2" "${@:3}" --backend cuda --mpi --resume
