#!/bin/sh
# Usage: worker.sh CERTIFICATES tls://HOST:PORT [dask worker options]
set -eu
certificates=$1
shift
# With Dask's own allocator setting and small pages, workers spend much of their time on page faults.
export MALLOC_TRIM_THRESHOLD_=134217728 MALLOC_MMAP_THRESHOLD_=33554432
export GLIBC_TUNABLES="${GLIBC_TUNABLES:-glibc.malloc.hugetlb=1}"
# A worker holds no results that it could spill, so a pause would never end.
export DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False
exec "$(dirname "$0")/../with-tls.sh" "$certificates" \
  dask worker --protocol tls --nthreads 1 --dashboard-address 127.0.0.1:0 "$@"
