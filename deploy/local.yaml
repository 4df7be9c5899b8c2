# nestmix fit SPEC --cluster deploy/local.yaml
# Worker processes on this machine, on loopback.
kind: local
workers: 2
threads: 1        # of each worker
memory: 2GB       # of each worker
# Other users of this machine can reach loopback too. This shuts them out, and needs the package cryptography.
# tls: temporary
