# One job for each shard. Its memory and run time are set by the rule, and grow with each attempt.
executor: slurm
jobs: 100
retries: 2
latency-wait: 60
# squeue is there also on clusters that keep no accounts.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 5
