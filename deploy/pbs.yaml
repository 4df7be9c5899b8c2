# nestmix fit SPEC --cluster deploy/pbs.yaml, on a login node or inside a job. Needs the extra `jobqueue`.
kind: pbs
workers: 10       # jobs, with one worker process each
threads: 8
memory: 16GiB
scratch: $TMPDIR  # expanded on the compute node
interface: ib0    # the network that the nodes share; without it everything stays on loopback
tls: temporary    # or {ca_file: ca.pem, cert: cert.pem, key: key.pem}
options:          # as dask_jobqueue.PBSCluster takes them
  walltime: "02:00:00"
  resource_spec: select=1:ncpus=8:mem=16GB  # Torque writes nodes=1:ppn=8,mem=16gb
  shared_temp_directory: "~"  # where the nodes can read the temporary key
  # queue: workq
  # account: my-project
