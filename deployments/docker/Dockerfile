# Build from the root of the repository: docker build -f deployments/docker/Dockerfile -t roadfield .
FROM python:3.11-slim

# The GDAL in Rasterio's wheel links against it.
RUN apt-get update && apt-get install -y --no-install-recommends libexpat1 && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/roadfield
COPY pyproject.toml README.md LICENSE ./
COPY energies energies
COPY tiler tiler
COPY roadgraph roadgraph
COPY cluster cluster
COPY roadfield roadfield
RUN pip install --no-cache-dir ".[dashboard,notebook,s3]" jupyterlab
COPY deployments/with-tls.sh deployments/
COPY deployments/hosts deployments/hosts

ENV PATH=/opt/roadfield/deployments:/opt/roadfield/deployments/hosts:$PATH HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba
USER 1000
WORKDIR /data
CMD ["roadfield", "--help"]
