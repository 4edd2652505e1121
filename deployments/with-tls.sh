#!/bin/sh
# Usage: with-tls.sh FOLDER COMMAND...
# Runs the command with Dask set to accept only the certificates in FOLDER.
set -eu
folder=$(cd "$1" && pwd)
shift
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME=tls
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$folder/ca.pem"
for role in SCHEDULER WORKER CLIENT; do
  export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$folder/dask.pem"
  export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$folder/dask.key"
done
exec "$@"
