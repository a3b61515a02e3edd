#!/bin/bash
#SBATCH --ntasks=32 --cpus-per-task=1 --mem-per-cpu=2G --time=01:00:00
# A leaderboard on a Dask cluster: the scheduler on the first node, and a worker for each task.
# cluster.pem, made as docs/scoring.md shows, must be in the working folder on every node.
source .venv/bin/activate
desalloc simulate BufferAlloc-v0 >/dev/null  # compile once, into the shared installation

address=tls://$(hostname):8786
export DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES=[] DASK_DISTRIBUTED__WORKER__HTTP__ROUTES=[]
dask scheduler --host "$(hostname)" --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0 \
    --protocol tls --tls-ca-file cluster.pem --tls-cert cluster.pem &
srun dask worker "$address" --nthreads 1 --death-timeout 120 --no-dashboard --dashboard-address 127.0.0.1:0 \
    --protocol tls --tls-ca-file cluster.pem --tls-cert cluster.pem &
sleep 10
desalloc leaderboard --suite headline --suite challenge --agent all --scheduler "$address" --tls cluster.pem
status=$?
kill %2; wait %2; kill %1  # the workers first, or they report a lost scheduler
exit $status
