x-roadfield: &roadfield
  build: { context: ../.., dockerfile: deployments/docker/Dockerfile }
  user: ${ROADFIELD_USER:?set it to your own user id, so that the results are yours}
  volumes:
    - ${ROADFIELD_FOLDER:?set it to the folder of scenes and results}:/data
    - ${ROADFIELD_CERTIFICATES:?set it to the folder that certificates.sh made}:/certificates:ro

services:
  scheduler:
    <<: *roadfield
    command: [scheduler.sh, /certificates, scheduler, "8786"]

  worker:
    <<: *roadfield
    command: [worker.sh, /certificates, "tls://scheduler:8786", --memory-limit, 4GB]
    depends_on: [scheduler]
    deploy: { replicas: 2 }

  jupyter:
    <<: *roadfield
    command: [with-tls.sh, /certificates, jupyter, lab, --ip, 0.0.0.0, --no-browser]
    environment:
      JUPYTER_TOKEN: ${JUPYTER_TOKEN:?set it to a long random secret}
    ports: ["127.0.0.1:8888:8888"]
    depends_on: [scheduler]
