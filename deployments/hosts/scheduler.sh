#!/bin/sh
# Usage: scheduler.sh CERTIFICATES HOST PORT [dask scheduler options]
set -eu
certificates=$1 host=$2 port=$3
shift 3
exec "$(dirname "$0")/../with-tls.sh" "$certificates" \
  dask scheduler --protocol tls --host "$host" --port "$port" --dashboard-address 127.0.0.1:0 "$@"
