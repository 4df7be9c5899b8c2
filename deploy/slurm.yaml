# nestmix fit SPEC --cluster deploy/slurm.yaml, on a login node or inside a job. Needs the extra `jobqueue`.
kind: slurm
workers: 10       # jobs, with one worker process each
threads: 8
memory: 16GiB
scratch: $TMPDIR  # expanded on the compute node
interface: ib0    # the network that the nodes share; without it everything stays on loopback
tls: temporary    # or {ca_file: ca.pem, cert: cert.pem, key: key.pem}
options:          # as dask_jobqueue.SLURMCluster takes them
  walltime: "02:00:00"
  shared_temp_directory: "~"  # where the nodes can read the temporary key
  # queue: normal
  # account: my-project
  # job_script_prologue: [module load python]
