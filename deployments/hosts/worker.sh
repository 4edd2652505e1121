#!/bin/sh
# Usage: worker.sh CERTIFICATES tls://HOST:PORT [dask worker options]
set -eu
certificates=$1
shift
# Dask's own allocator setting makes training spend its time on page faults.
export MALLOC_TRIM_THRESHOLD_=134217728 MALLOC_MMAP_THRESHOLD_=33554432
exec "$(dirname "$0")/../with-tls.sh" "$certificates" \
  dask worker --protocol tls --nthreads 1 --dashboard-address 127.0.0.1:0 "$@"
