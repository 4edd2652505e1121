#!/bin/sh
# Usage: certificates.sh FOLDER
# A private authority and one certificate for the scheduler, the workers and the clients.
# Whoever holds dask.key can run code on the cluster.
set -eu
mkdir -m 700 "$1"
cd "$1"
key="-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
openssl req -x509 $key -days 365 -subj /CN=roadfield-authority -keyout ca.key -out ca.pem \
  -addext keyUsage=critical,keyCertSign
openssl req -x509 $key -days 365 -subj /CN=roadfield -keyout dask.key -out dask.pem \
  -CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:false
# With the authority's key gone, nobody can issue a second certificate.
rm ca.key
