#!/bin/sh
# Install what Debian or Ubuntu lacks of: a C compiler, OpenGL without a screen, and the libraries of gmsh.
set -eu

missing=
for package in make gcc libc6-dev libegl1 libegl-mesa0 libgl1-mesa-dri \
    libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1 libxrender1; do
    dpkg-query --show --showformat '${Status}' "$package" 2>/dev/null | grep -q "ok installed" ||
        missing="$missing $package"
done
[ -n "$missing" ] || exit 0

apt-get update -qq
# shellcheck disable=SC2086
DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends $missing
