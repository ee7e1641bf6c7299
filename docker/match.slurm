#!/bin/bash
#SBATCH --job-name=gpumatch
#SBATCH --nodes=1
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=16
#SBATCH --time=04:00:00
#SBATCH --requeue
#
# sbatch match.slurm RAYS OUTPUT --volume X0 X1 Y0 Y1 Z0 Z1 --tolerance T
#
# One worker per GPU. After a time limit or a requeue, the same command continues where it stopped.
# Make the image once:  apptainer build gpumatch.sif docker-daemon://gpumatch:latest
set -euo pipefail

apptainer run --nv gpumatch.sif match "$1" -o "$2" "${@:3}" \
  --backend cuda --workers "${SLURM_GPUS_ON_NODE}" --resume

# For several nodes, install gpumatch with the extras cuda12 and mpi against the cluster's MPI. Ask for
# --ntasks-per-node=5 with four GPUs a node (rank 0 only reads and writes), and run this instead:
#
#   srun gpumatch match "$1" -o "$2" "${@:3}" --backend cuda --mpi --resume
