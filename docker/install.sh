#!/bin/sh
# Usage: install.sh SOURCE VENV EXTRAS. Installs from wheels, and fills $NUMBA_CACHE_DIR.
set -eu
python3 -m venv "$2"
"$2/bin/pip" install --no-cache-dir --only-binary :all: "$1[$3]"

scratch=$(mktemp -d)
trap 'rm -r "$scratch"' EXIT
cd "$scratch"
"$2/bin/gpu-stereo" demo --backend cpu -o demo
"$2/bin/gpu-stereo" simulate --size 256 --views 3 -o block
"$2/bin/gpu-stereo" dsm block/view?.tif --backend cpu -o block/out

# A container may run under any user's number, and Numba reads only a cache that it can write.
chmod -R a+rwX "$NUMBA_CACHE_DIR"
