#!/bin/sh
# As PID 1, a shell would otherwise ignore these signals.
trap "exit 0" TERM INT
# numba reads its cache only from a folder that it can write, so the image's kernels are copied to one.
if ! { mkdir -p "$NUMBA_CACHE_DIR" && cp -R "$IMAGE_KERNELS/swim-scheduler" "$NUMBA_CACHE_DIR"; }; then
    echo "Compiling the kernels, for about half a minute. For a quick start, mount a tmpfs on /tmp." >&2
fi
exec "$@"
