"""Workers: the queue, recovery, processes and Slurm. Private."""
