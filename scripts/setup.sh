#!/bin/sh
# Create .venv with the locked versions, and install this checkout in it. PYTHON names the Python to use.
set -eu
cd "$(dirname "$0")/.."

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

# The locked wheels exist for these versions.
suits() {
    "$1" -c 'import sys; sys.exit(not (3, 12) <= sys.version_info[:2] <= (3, 14))' 2>/dev/null
}

# cffi compiles DOLFINx's forms against Python.h.
is_complete() {
    "$1" -c 'import ensurepip, os, sysconfig; os.stat(sysconfig.get_path("include") + "/Python.h")' 2>/dev/null
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        suits "$PYTHON" || fail "PYTHON=$PYTHON is not a Python from 3.12 to 3.14."
        set -- "$PYTHON"
    else
        set -- python3.12 python3.13 python3.14 python3 python \
            "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.*/bin/python3 \
            "${UV_PYTHON_INSTALL_DIR:-$HOME/.local/share/uv/python}"/cpython-3.*/bin/python3
    fi
    incomplete=
    for candidate in "$@"; do
        suits "$candidate" || continue
        if is_complete "$candidate"; then
            printf '%s\n' "$candidate"
            return
        fi
        incomplete=$candidate
    done
    [ -z "$incomplete" ] || fail "$incomplete lacks its venv module or its C headers. Install them:" \
        "  Debian, Ubuntu:  sudo apt install python3-venv python3-dev" \
        "  Fedora:          sudo dnf install python3-devel"
    fail "dualfem needs Python 3.12, 3.13 or 3.14, and none was found. Install one, and run make again:" \
        "  Ubuntu 24.04, Debian 13:  sudo apt install python3 python3-venv python3-dev" \
        "  any Linux:                uv python install 3.12    or    pyenv install 3.12" \
        "If you have one elsewhere, name it: make PYTHON=/path/to/python3.12"
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "The DOLFINx wheels need Linux on x86-64, and this is $(uname -sm)." \
        "Use conda or Docker instead: see docs/install.md."

compiler=${CC:-cc}
command -v "${compiler%% *}" >/dev/null ||
    fail "DOLFINx and dualfem compile their kernels, and the C compiler '$compiler' was not found." \
        "Install one (sudo apt install gcc libc6-dev), or name it in CC."

if ! suits .venv/bin/python || ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
    python=$(find_python)
    echo "Creating .venv with $("$python" --version)"
    "$python" -m venv --clear .venv
fi

echo "Installing the versions in requirements.lock"
pip_install() {
    .venv/bin/python -m pip install --quiet --disable-pip-version-check --no-deps "$@"
}
pip_install --only-binary :all: --requirement requirements.lock ||
    fail "The install failed. The wheels need a network and glibc 2.34 or newer; docs/install.md has other ways."
[ "${1:-}" = --dependencies-only ] || pip_install --no-build-isolation --editable .
