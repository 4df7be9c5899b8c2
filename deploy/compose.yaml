# A scheduler and two workers, for a folder that holds spec.yaml and its data:
#   STUDY=/path/to/folder RUN_AS=$(id -u):$(id -g) docker compose -f deploy/compose.yaml run --rm fit
# No port is published, so only these containers reach the scheduler.
x-nestmix: &nestmix
  image: nestmix
  build: {context: .., dockerfile: deploy/Dockerfile}
  user: ${RUN_AS:?set RUN_AS to the user and group that own the folder}
  volumes: ["${STUDY:?set STUDY to the folder with the spec and the data}:/study"]

services:
  scheduler:
    <<: *nestmix
    command: [dask, scheduler, --no-dashboard]
  worker:
    <<: *nestmix
    command: [dask, worker, "tcp://scheduler:8786", --no-dashboard, --nthreads, "2", --memory-limit, 4GB]
    depends_on: [scheduler]
    deploy: {replicas: 2}
  fit:
    <<: *nestmix
    command: [nestmix, fit, /study/spec.yaml, --out, /study/result, --scheduler, "tcp://scheduler:8786", --wait, "60"]
    depends_on: [worker]
